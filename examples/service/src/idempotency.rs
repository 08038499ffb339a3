//! A write that is done once, however often it comes with the same `Idempotency-Key`.

use std::time::{Duration, Instant};

use axum::Json;
use axum::http::{HeaderMap, HeaderValue, StatusCode};
use chrono::{TimeDelta, Utc};
use serde_json::{Value, json};
use sixfold::{Bundle, IdKeyedRepository, NotBlank};
use sixfold_entities::platform::{Claim, IdempotencyRepository};
use sixfold_entities::work::Approval;
use tokio::sync::watch;
use uuid::Uuid;

use crate::problem::Problem;
use crate::repos::Repos;

/// How long a key stays claimed by a request whose process died.
const IN_FLIGHT: TimeDelta = TimeDelta::seconds(30);
/// How long an answer is kept.
const KEPT: TimeDelta = TimeDelta::days(1);
/// How long a repeat waits for the first request's answer, and how often it looks.
const WAIT: Duration = Duration::from_secs(2);
const POLL: Duration = Duration::from_millis(50);
const KEY_LENGTH: usize = 255;

pub type Answer = (StatusCode, Json<Value>);

/// What a write's work gives: the approval to answer with.
type Worked = Result<Approval, Problem>;

struct Key {
    name: NotBlank,
    /// The header's text, where quotes make it differ from the name.
    quoted: Option<NotBlank>,
}

impl Key {
    fn parse(header: &HeaderValue) -> Option<Self> {
        let text = header.to_str().ok()?;
        let key = match unquote(text) {
            Some(name) => Self { name: name.parse().ok()?, quoted: text.parse().ok() },
            None => Self { name: text.parse().ok()?, quoted: None },
        };
        (key.name.as_str().len() <= KEY_LENGTH).then_some(key)
    }
}

/// The header is specified as a structured field's string (RFC 8941), though many clients send it bare.
/// `None` if the text is no such string. Parameters after it mean nothing here.
fn unquote(text: &str) -> Option<String> {
    let mut chars = text.strip_prefix('"')?.chars();
    let mut string = String::new();
    loop {
        match chars.next()? {
            '"' => return matches!(chars.next(), None | Some(';')).then_some(string),
            '\\' => string.push(chars.next().filter(|c| matches!(c, '"' | '\\'))?),
            c => string.push(c),
        }
    }
}

/// A request to write.
pub struct Write {
    /// What its key is unique within.
    scope: NotBlank,
    key: Option<Key>,
    /// What a repeat must have in common with it.
    request: Value,
    success: StatusCode,
}

impl Write {
    pub fn new(
        scope: &str,
        headers: &HeaderMap,
        request: Value,
        success: StatusCode,
    ) -> Result<Self, Problem> {
        let bad = || Problem::bad("Idempotency-Key", "it must be 1 to 255 ASCII characters");
        let key = headers.get("idempotency-key").map(|header| Key::parse(header).ok_or_else(bad));
        Ok(Self { scope: scope.parse()?, key: key.transpose()?, request, success })
    }

    /// The request is kept as text, since one that was refused may hold a NUL, which stored JSON cannot.
    fn to_keep(&self, status: StatusCode, body: &Value) -> Value {
        json!({ "request": self.request.to_string(), "status": status.as_u16(), "response": body })
    }

    /// The first release kept only successes, with no status and with the request as JSON.
    fn repeat(&self, mut kept: Value) -> Result<Answer, Problem> {
        let request = kept["request"].as_str().and_then(|text| serde_json::from_str(text).ok());
        if request.unwrap_or_else(|| kept["request"].take()) != self.request {
            return Err(Problem::new(
                StatusCode::UNPROCESSABLE_ENTITY,
                "this key was used for another request",
            ));
        }
        let status =
            kept["status"].as_u64().and_then(|code| StatusCode::from_u16(code.try_into().ok()?).ok());
        Ok((status.unwrap_or(self.success), Json(kept["response"].take())))
    }
}

fn in_flight() -> Problem {
    Problem::new(StatusCode::CONFLICT, "a request with this key is under way")
}

#[derive(Clone)]
pub struct Writer {
    repos: Bundle<Repos>,
    /// Held so that a shutdown can wait for the writes under way.
    _stopping: watch::Receiver<()>,
}

impl Writer {
    pub fn new(repos: Bundle<Repos>, stopping: watch::Receiver<()>) -> Self {
        Self { repos, _stopping: stopping }
    }

    /// A handler is dropped when its client leaves, which would leave the key claimed and with no answer.
    /// So the write has a task of its own. After a deadlock `work` runs again.
    pub async fn run<F: Future<Output = Worked> + Send>(
        self,
        write: Write,
        work: impl Fn(Bundle<Repos>) -> F + Send + Sync + 'static,
    ) -> Result<Answer, Problem> {
        let task = tokio::spawn(async move { self.run_once(&write, work).await });
        task.await
            .map_err(|_| Problem::new(StatusCode::INTERNAL_SERVER_ERROR, "the request was cut short"))?
    }

    async fn run_once<F: Future<Output = Worked>>(
        &self,
        write: &Write,
        work: impl Fn(Bundle<Repos>) -> F,
    ) -> Result<Answer, Problem> {
        let Some(key) = &write.key else { return self.commit(write, None, work).await };
        if let Some(kept) = self.kept_with_quotes(&write.scope, key).await? {
            return write.repeat(kept);
        }
        let token = match self.claim(&write.scope, &key.name).await? {
            Claim::Fresh(token) => token,
            Claim::Completed(kept) => return write.repeat(kept),
            _ => return Err(in_flight()),
        };
        let answer = self.commit(write, Some((&key.name, token)), work).await;
        if let Err(problem) = &answer {
            self.end_claim(write, &key.name, token, problem).await;
        }
        answer
    }

    /// The first release took quotes for part of the key, and its answers are good for a day after an upgrade.
    async fn kept_with_quotes(&self, scope: &NotBlank, key: &Key) -> sixfold::Result<Option<Value>> {
        let Some(quoted) = &key.quoted else { return Ok(None) };
        let stored = self.repos.keys.get(&(scope.clone(), quoted.clone())).await?;
        let kept = stored.filter(|stored| stored.expires_at > Utc::now()).and_then(|stored| stored.response);
        Ok(kept.filter(|kept| kept["status"].is_null()))
    }

    /// Waits a little for a request that is under way.
    async fn claim(&self, scope: &NotBlank, key: &NotBlank) -> sixfold::Result<Claim> {
        let began = Instant::now();
        loop {
            let now = Utc::now();
            // A `Repo` has a `claim` of its own, for stateful entities.
            let claim =
                IdempotencyRepository::claim(&self.repos.keys, scope, key, now, now + IN_FLIGHT).await?;
            if claim != Claim::InFlight || began.elapsed() >= WAIT {
                return Ok(claim);
            }
            tokio::time::sleep(POLL).await;
        }
    }

    /// The work and its answer are committed together, so neither is ever there without the other.
    async fn commit<F: Future<Output = Worked>>(
        &self,
        write: &Write,
        claim: Option<(&NotBlank, Uuid)>,
        work: impl Fn(Bundle<Repos>) -> F,
    ) -> Result<Answer, Problem> {
        let work = &work;
        let answered = |repos: Bundle<Repos>| async move {
            let body = json!(work(repos.clone()).await?);
            if let Some((key, token)) = claim {
                let kept = write.to_keep(write.success, &body);
                if !repos.keys.complete(&write.scope, key, token, kept, Utc::now() + KEPT).await? {
                    return Err(in_flight());
                }
            }
            Ok((write.success, Json(body)))
        };
        self.repos.transaction(answered).await
    }

    /// A refusal is the request's answer, and is kept. After a failure of ours the key is free for another try.
    async fn end_claim(&self, write: &Write, key: &NotBlank, token: Uuid, problem: &Problem) {
        let keys = &self.repos.keys;
        if problem.status().is_client_error() {
            let kept = write.to_keep(problem.status(), &problem.body());
            if keys.complete(&write.scope, key, token, kept, Utc::now() + KEPT).await.is_ok() {
                return;
            }
        }
        // If the commit did go through, this finds the claim completed. If it fails, the claim expires.
        let _ = keys.fail(&write.scope, key, token).await;
    }
}
