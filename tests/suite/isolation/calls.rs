//! Every call and every step of a set, with how to draw its arguments. A new one gets a line here.

use std::collections::{BTreeMap, HashMap};
use std::time::Duration;

use anyhow::ensure;
use futures_util::TryStreamExt;
use sixfold::matchers::among;
use sixfold::prelude::*;
use sixfold::table::category::{AppendOnly, Fed, Filtered, IdKeyed, Leased, Mvcc, SoftDeleted, Stateful};
use sixfold::{Condition, Filter, Value};

use super::caller::{Caller, is_live};
use super::entities::{Fields, memo::MemoFilter, note::Note};
use super::side::{Body, Kit, Method, Reach};
use super::{feeds, limits};

const LONG_LEASE: Duration = Duration::from_hours(1);
const SHORT_LEASE: Duration = Duration::from_millis(1);

/// Methods of `Repo<T>`. A line gives the arguments, and then what to make of the answer, or else a whole body.
macro_rules! calls {
    ($owner:ident, $it:ident, $repo:ident; $($reach:ident $name:ident $how:tt $(=> |$answer:pat_param| $shown:expr)?,)*) => {
        [$(Method {
            name: concat!(stringify!($owner), "::", stringify!($name)),
            reach: Reach::$reach,
            body: Body::Call(|$it| Box::pin(async move {
                let $repo = $it.repo::<T>();
                let answer = calls!(@make $repo $name $how);
                $(let $answer = answer; let answer = $shown;)?
                Ok(format!("{answer:?}"))
            })),
        }),*]
    };
    (@make $repo:ident $name:ident ($($argument:expr),*)) => { $repo.$name($($argument),*).await? };
    (@make $repo:ident $name:ident $body:block) => { $body };
}

/// The same for methods of `Atomic`.
macro_rules! steps {
    ($it:ident, $set:ident; $($reach:ident $name:ident $(::<$type:ty>)? ($($argument:expr),*) $(or $stand_in:expr)?,)*) => {
        [$(Method {
            name: concat!("Atomic::", stringify!($name)),
            reach: Reach::$reach,
            body: Body::Step {
                add: |$it, $set| {
                    $(if $it.side.has_graves { return $stand_in; })?
                    $set.$name$(::<$type>)?($($argument),*)
                },
                row: |rows, step| Ok(format!("{:?}", (rows.get::<T>(step)?, rows.version(step)))),
            },
        }),*]
    };
}

fn sorted<K: Ord, V>(map: HashMap<K, V>) -> BTreeMap<K, V> {
    map.into_iter().collect()
}

fn state<T: Stateful>(name: &str) -> T::State {
    T::state_from_value(Value::Text(name.into())).unwrap()
}

/// What the keys of all of the entities are.
pub trait Key: Ord + std::hash::Hash + std::fmt::Debug {}
impl<K: Ord + std::hash::Hash + std::fmt::Debug> Key for K {}

impl Kit {
    /// With the methods that need no category but `filtered_query`.
    pub fn of<T: Fields<Id: Key> + Filtered>() -> Self {
        let kit = Self {
            table: T::table(),
            tables: Tables::new().with::<T>(),
            methods: Vec::new(),
            among: |by_id, criteria| {
                let test = among(if by_id { T::ID } else { T::RANK }, Filter::from_criteria(criteria));
                match &MemoFilter::new().rank(test).criteria().conditions[..] {
                    [Condition::Field(_, test)] => test.clone(),
                    _ => unreachable!(),
                }
            },
            rows: |place| {
                Box::pin(async move {
                    let all = Filter::from_criteria(Default::default());
                    let mut rows: Vec<_> =
                        T::widened(place.repo.repo()).all(&all).await?.iter().map(T::to_row).collect();
                    rows.sort_by_key(|row| T::table().key_of(row));
                    Ok(rows)
                })
            },
            trim: |_| Box::pin(async { Ok(0) }),
        };
        kit.and(calls!(FilteredQueryRepository, it, repo;
            Wide query(&it.filter(), it.page("rows")) => |page| it.keep(page),
            Wide count(&it.filter()),
        ))
        .and(calls!(Repo, it, repo;
            Wide query_counted(&it.filter(), it.page("rows")) => |(page, total)| (it.keep(page), total),
            Wide first(&it.filter()),
            Wide stream { repo.stream(&it.filter()).try_collect::<Vec<_>>().await? },
            Wide all(&it.filter()),
            Wide sum(&it.filter(), T::RANK),
            Wide min(&it.filter(), T::RANK),
            Wide max(&it.filter(), T::ID),
            Wide count_by(&it.filter(), T::SHOP),
            Wide sum_by(&it.filter(), T::CODE, T::RANK),
            Gets get_map(&it.several(Caller::id::<T>)) => |map| sorted(map),
            Wide all_by(T::RANK, &it.several(Caller::sought)) => |map| sorted(map),
            Wide get_by(T::ID, it.sought()),
            Wide get_by(T::CODE, it.sought()),
            Wide get_by(T::SERIAL, it.sought()),
        ))
        .and(steps!(it, set;
            Gets check::<T>(&it.id::<T>(), &it.filter()),
        ))
    }

    pub fn stateful<T: Fields<Id: Key> + Filtered + Stateful>() -> Self {
        Self::of::<T>()
            .and(calls!(IdKeyedRepository, it, repo;
                Puts save(&it.row()),
                Gets get(&it.id::<T>()),
                Deletes delete(&it.id::<T>()),
                Wide list_items(it.page("items")) => |page| it.keep(page),
            ))
            .and(calls!(StatefulRepository, it, repo;
                Changes transition_if(&it.id::<T>(), it.from::<T>(), it.to::<T>(), it.update()),
            ))
            .and(calls!(SingletonView, it, repo;
                Gets get { repo.singleton(it.id::<T>()).get().await? },
                Puts upsert { repo.singleton(it.id::<T>()).upsert(&it.aimed_row()).await? },
                Deletes delete { repo.singleton(it.id::<T>()).delete().await? },
            ))
            .and(calls!(Repo, it, repo;
                Gets singleton { repo.singleton(it.id::<T>()).clone().get().await? },
                Puts create(&it.row()),
                Puts create_if_absent {
                    let row: T = it.row();
                    if limits::is_refused_by_grave(it, &row) {
                        repo.delete(&row.id()).await?
                    } else {
                        repo.create_if_absent(&row).await?
                    }
                },
                Changes update_if_exists(&it.row()),
                Changes update(&it.id::<T>(), it.update()),
                Changes update_returning(&it.id::<T>(), it.update()),
                Puts save_many(&it.several(Caller::row)),
                Gets get_many(&it.several(Caller::id::<T>)),
                Changes increment(&it.id::<T>(), T::RANK, it.amount()),
                Wide modify(&it.id::<T>(), it.change()),
                Wide update_where(&it.filter(), it.update()),
                Wide delete_where(&it.filter()),
                Wide replace_where(&it.filter(), &it.several(Caller::row)),
                Wide get_or_create_by(T::ID, &it.several(Caller::row)),
                Wide get_or_create_by(T::CODE, &it.several(Caller::row)),
                Wide get_or_create_by(T::SERIAL, &it.several(Caller::row)),
                Changes transition(&it.id::<T>(), it.from::<T>(), it.to::<T>(), it.update()),
                Changes transition_if_any(&it.id::<T>(), [it.from::<T>(), it.from::<T>()], it.to::<T>(), it.update()),
                Wide transition_where(&it.filter(), it.from::<T>(), it.to::<T>(), it.update()),
                Wide claim(&it.filter(), it.from::<T>(), it.to::<T>(), it.update(), it.limit()),
            ))
            .and(steps!(it, set;
                Puts save(&it.row::<T>()),
                Puts create(&it.row::<T>()),
                Puts create_if_absent(&it.row::<T>()) or {
                    let row: T = it.row();
                    if limits::is_refused_by_grave(it, &row) { set.delete::<T>(&row.id()) } else { set.create_if_absent(&row) }
                },
                Changes update::<T>(&it.id::<T>(), it.update()),
                Changes increment(&it.id::<T>(), T::RANK, it.amount()),
                Deletes delete::<T>(&it.id::<T>()),
                Changes transition_if::<T>(&it.id::<T>(), it.from::<T>(), it.to::<T>(), it.update()),
                Changes transition_if_any::<T>(&it.id::<T>(), [it.from::<T>(), it.from::<T>()], it.to::<T>(), it.update()),
            ))
    }

    pub fn leased<T: Fields<Id: Key> + Leased + Fed>() -> Self {
        Self::stateful::<T>()
            .fed::<T>()
            .and(calls!(Repo, it, repo;
                Wide claim_leased {
                    let (from, to) = (state::<T>("queued"), state::<T>("running"));
                    let length = if it.chance(35) { SHORT_LEASE } else { LONG_LEASE };
                    let leases = repo.claim_leased(&it.filter(), from, to, it.update(), it.limit(), it.noted(length)).await?;
                    // A short lease has expired by the next call, on each side.
                    tokio::time::sleep(SHORT_LEASE * 2).await;
                    let grant = |lease: &Lease<T>| ((it.entity, T::id_to_key(&lease.entity.id())), lease.token);
                    it.side.tokens.borrow_mut().extend(leases.iter().map(grant));
                    leases.into_iter().map(|lease| lease.entity).collect::<Vec<_>>()
                },
                Changes renew(&it.running_id::<T>(), it.token(), LONG_LEASE),
                Changes transition_leased(&it.running_id::<T>(), it.token(), it.from::<T>(), it.to::<T>(), it.update()),
            ))
            .and(steps!(it, set;
                Changes transition_leased::<T>(&it.running_id::<T>(), it.token(), it.from::<T>(), it.to::<T>(), it.update()),
            ))
    }

    pub fn append_only<T: Fields<Id: Key> + AppendOnly>() -> Self {
        Self::of::<T>()
            .and(calls!(AppendOnlyRepository, it, repo;
                Puts append(&it.row()),
                Wide purge_before(it.event_time()),
            ))
            .and(calls!(Repo, it, repo;
                Puts append_many(&it.several(Caller::row)),
                Wide purge_where(&it.filter()),
            ))
            .and(steps!(it, set;
                Puts append(&it.row::<T>()),
            ))
    }

    pub fn mvcc<T: Fields<Id: Key> + Filtered + Mvcc>() -> Self {
        Self::of::<T>()
            .and(calls!(MvccRepository, it, repo;
                Puts append_op(it.op()),
                Wide snapshot_at(it.moment(), it.page("snapshot")) => |page| it.keep(page),
                Gets get(&it.id::<T>()),
                Deletes retract(&it.id::<T>(), "wrong"),
                Gets get_operation_log {
                    let id = it.id::<T>();
                    let page = repo.get_operation_log(&id, it.page(&format!("log of {id:?}"))).await?;
                    it.keep(page)
                },
            ))
            .and(steps!(it, set;
                Puts append_op(it.op::<T>()),
            ))
    }

    pub fn fed<T: Fields + Fed>(self) -> Self {
        let trim = |store: Store| -> futures_util::future::LocalBoxFuture<'static, _> {
            Box::pin(async move {
                let repo = store.for_all_tenants().repo::<T>();
                repo.trim_feed(*repo.feed_span().await?.end()).await
            })
        };
        Self { trim, ..self }.and(calls!(FeedRepository, it, repo;
            Wide changes { feeds::changes(it, &repo).await? },
            Wide follow { feeds::follow(it, &repo).await? },
            Wide history { feeds::history(it, &repo).await? },
            Wide feed_span { feeds::feed_span(it, &repo).await? },
            Wide position_at { feeds::position_at(it, &repo).await? },
            Wide trim_feed {
                let trimmed = repo.trim_feed(*repo.feed_span().await?.end()).await;
                ensure!(trimmed.is_err(), "one tenant trimmed the feed of all");
                trimmed.unwrap_err().kind()
            },
        ))
    }

    pub fn soft<T: Fields + Filtered + IdKeyed + SoftDeleted>(self) -> Self {
        self.and(calls!(Repo, it, repo;
            Puts restore(&it.id::<T>()),
            Wide purge_deleted(it.purge_time()),
            Wide with_deleted {
                let rows = repo.with_deleted().all(&Filter::from_criteria(Default::default())).await?;
                let number = |row: &T, field| super::caller::get(T::table(), &row.to_row(), field).as_int().unwrap();
                let outline = |row: &T| (number(row, "id"), number(row, "rank"), is_live(T::table(), &row.to_row()));
                rows.iter().map(outline).collect::<Vec<_>>()
            },
        ))
        .minding_unique_values()
    }

    /// What stands in for [`soft`](Self::soft), on an entity whose rows are really deleted.
    pub fn with_graves<T: Fields<Id = i64> + IdKeyed>(self) -> Self {
        self.and(calls!(Repo, it, repo;
            Puts restore { limits::exhume(&repo, it.id::<T>()).await? },
            Wide purge_deleted { limits::clear_graves(&repo, it.purge_time() > it.known.moments[0]).await? },
            Wide with_deleted { limits::outline_with_graves(&repo).await? },
        ))
        .minding_unique_values()
    }

    /// Generated keys are shared between tenants, so such a row goes again before its key can show.
    pub fn with_generated_keys(self) -> Self {
        type T = Note;
        self.and(calls!(Repo, it, repo;
            Gets create {
                let made = repo.create(&Note { id: 0, ..it.row() }).await?;
                (repo.get(&made.id).await? == Some(made.clone()), repo.delete(&made.id).await?, Note { id: 0, ..made })
            },
        ))
    }

    /// A restored row takes back its unique values, which another call of a burst could free.
    fn minding_unique_values(mut self) -> Self {
        let restore = self.methods.iter_mut().find(|method| method.name == "Repo::restore").unwrap();
        if self.table.unique_keys().next().is_some() {
            restore.reach = Reach::Wide;
        }
        self
    }

    fn and(mut self, methods: impl IntoIterator<Item = Method>) -> Self {
        self.methods.extend(methods);
        self
    }
}
