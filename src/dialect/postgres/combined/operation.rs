//! MVCC operations. Each is judged by its id's head as the snapshot has it, and made only if that has not moved.
//!
//! The answer has each one's place, whether it was refused, whether it was made, and that head's version and time.

use super::{CHANGED, GIVEN, Steps, TAKEN, given, is_among, listed, literal, stored};
use crate::dialect::catalog::Quoting;
use crate::dialect::{Action, Insertion};
use crate::feed::ChangeKind;
use crate::table::history::{self, AT, VERSION};

/// The parameters, with the head and the row that the snapshot has.
const SEEN: &str = "sixfold_seen";
/// The keys whose heads were moved.
const MOVED: &str = "sixfold_moved";
/// The taken operations that have those keys.
const MADE: &str = "sixfold_made";

impl Steps<'_> {
    pub(super) fn operate(&mut self) -> String {
        self.look();
        self.take();
        self.move_heads();
        self.log();
        let entity = self.entity();
        let write = match self.publishes() {
            true => self.insert_from(MADE, Insertion::REPLACE),
            false => format!(
                "DELETE FROM {} USING {MADE} WHERE {} RETURNING {}",
                self.name(entity),
                self.key_is(entity, &self.given_key(MADE)),
                self.whole_row()
            ),
        };
        self.add(CHANGED, write);
        if self.combined.is_recorded {
            self.record_operations();
        }
        format!(
            "SELECT place, {} AND is_fit IS NULL, place IN (SELECT place FROM {MADE}), last_version, last_at FROM {SEEN}",
            !self.publishes()
        )
    }

    fn publishes(&self) -> bool {
        self.combined.action == Action::Publish
    }

    fn given_key(&self, step: &str) -> Vec<String> {
        let key = self.table.key();
        if self.publishes() { given(step, key.iter().copied()) } else { given(step, 0..key.len()) }
    }

    /// The author, the reason, the time and the expected version.
    fn terms(&self, step: &str) -> [String; 4] {
        let first = if self.publishes() { self.table.fields.len() } else { self.table.key().len() };
        [0, 1, 2, 3].map(|term| format!("{step}.c{}", first + term))
    }

    /// `is_fit` is NULL where there is no row.
    fn look(&mut self) {
        let (entity, heads) = (self.entity(), history::heads(self.entity()));
        let key = self.given_key(GIVEN);
        let [version, at] = [VERSION, AT].map(|column| self.column(&heads, key.len() + column));
        let fit = self.fit().filter(|_| !self.publishes()).unwrap_or("true".into());
        let look = format!(
            "SELECT {GIVEN}.*, last_version, last_at, (SELECT ({fit}) IS TRUE FROM {} WHERE {}) AS is_fit \
             FROM {GIVEN} LEFT JOIN LATERAL \
             (SELECT {version} AS last_version, {at} AS last_at FROM {} WHERE {} LIMIT 1) head ON true",
            self.name(entity),
            self.key_is(entity, &key),
            self.name(&heads),
            self.key_is(&heads, &key),
        );
        self.add(SEEN, look);
    }

    /// Locks the heads of the operations whose terms hold.
    fn take(&mut self) {
        let heads = history::heads(self.entity());
        let key = self.given_key(SEEN);
        let [_, _, at, expected] = self.terms(SEEN);
        let version = self.column(&heads, key.len() + VERSION);
        let take = format!(
            "SELECT {SEEN}.*, coalesce(last_version, 0) + 1 AS next_version, \
             coalesce({at}, greatest(last_at, {})) AS next_at FROM {SEEN} \
             WHERE CASE WHEN {expected} <> coalesce(last_version, 0) OR {at} < last_at OR NOT coalesce(is_fit, {}) THEN false \
             WHEN last_version IS NULL THEN true \
             ELSE EXISTS (SELECT FROM {} WHERE {} AND {version} = {SEEN}.last_version {}) END",
            self.now,
            self.publishes(),
            self.name(&heads),
            self.key_is(&heads, &key),
            self.lock_clause(),
        );
        self.add(TAKEN, take);
    }

    /// Another writer may have made an id's first head since the snapshot.
    fn move_heads(&mut self) {
        let heads = history::heads(self.entity());
        let key = self.given_key(TAKEN);
        let [version, at] =
            [VERSION, AT].map(|column| self.postgres.quote(&heads.columns[key.len() + column].name));
        let upsert = format!(
            "{} SELECT {}, next_version, next_at FROM {TAKEN} ON CONFLICT ({}) \
             DO UPDATE SET {version} = excluded.{version}, {at} = excluded.{at} WHERE {} + 1 = excluded.{version} RETURNING {}",
            self.insert_into(&heads),
            listed(&key),
            self.postgres.quote_columns(&heads, &heads.key),
            self.column(&heads, key.len() + VERSION),
            listed(heads.key.iter().map(|&part| format!("{} AS r{part}", self.column(&heads, part)))),
        );
        self.add(MOVED, upsert);
        self.add(
            MADE,
            format!("SELECT * FROM {TAKEN} WHERE {}", is_among(&key, MOVED, &stored(MOVED, 0..key.len()))),
        );
    }

    fn log(&mut self) {
        let entity = self.entity();
        let [author, reason, ..] = self.terms(MADE);
        let payload = match self.publishes() {
            true => given(MADE, entity.payload()),
            false => entity.payload().map(|_| "NULL".to_owned()).collect(),
        };
        let heading = ["next_version".to_owned(), "next_at".to_owned(), author, reason];
        let entry = listed(self.given_key(MADE).into_iter().chain(heading).chain(payload));
        self.add(
            "sixfold_logged",
            format!("{} SELECT {entry} FROM {MADE}", self.insert_into(&history::log(entity))),
        );
    }

    fn record_operations(&mut self) {
        let key = stored(CHANGED, self.table.key().iter().copied());
        let kind = match self.publishes() {
            true => format!(
                "CASE WHEN {} THEN {} ELSE {} END",
                is_among(&key, &format!("{MADE} WHERE is_fit"), &self.given_key(MADE)),
                literal(ChangeKind::Updated),
                literal(ChangeKind::Created),
            ),
            false => literal(ChangeKind::Deleted),
        };
        self.record(CHANGED, &kind, &stored(CHANGED, self.entity().all_columns()), None);
    }
}
