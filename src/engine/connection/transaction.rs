use std::sync::Arc;
use std::sync::OnceLock;

use tokio::sync::{MappedMutexGuard, Mutex, MutexGuard};

use super::session::cancelled;
use super::{Deadline, Progress, Session, Settings};
use crate::contract::{Error, ErrorKind, Result};

/// A transaction's session, which its calls use one at a time.
pub struct SharedSession {
    session: Mutex<Option<Session>>,
    /// What later calls get, once the transaction is over.
    ended: OnceLock<Error>,
    handovers: Progress,
    settings: Settings,
}

impl SharedSession {
    pub fn new(session: Session, settings: Settings) -> Arc<Self> {
        Arc::new(Self {
            session: Mutex::new(Some(session)),
            ended: OnceLock::new(),
            handovers: Progress::new(),
            settings,
        })
    }

    /// The session's place, which a savepoint empties while it runs.
    pub async fn lock(&self) -> Result<MutexGuard<'_, Option<Session>>> {
        let message = "another call held the transaction for longer than `lock_timeout`; inside a savepoint, \
                       use the handle that its closure is given";
        let guard = Deadline::new(&self.settings).in_queue(self.session.lock(), &self.handovers).await;
        let guard = guard.ok_or_else(|| Error::new(ErrorKind::Busy, message))?;
        self.handovers.note();
        self.ended.get().cloned().map_or(Ok(guard), Err)
    }

    pub async fn session(&self) -> Result<MappedMutexGuard<'_, Session>> {
        MutexGuard::try_map(self.lock().await?, Option::as_mut).map_err(|_| cancelled())
    }

    /// Takes the session out for good, to be committed or rolled back.
    pub async fn finish(&self) -> Result<Session> {
        let session = self.lock().await?.take().ok_or_else(cancelled)?;
        let _ = self.ended.set(Error::new(ErrorKind::Closed, "the transaction is over"));
        Ok(session)
    }

    /// Rolls back, though repositories may still refer to it.
    pub fn abandon(self: &Arc<Self>) {
        if self
            .ended
            .set(Error::new(ErrorKind::Aborted, "the transaction was dropped and rolled back"))
            .is_err()
        {
            return;
        }
        match (self.session.try_lock(), tokio::runtime::Handle::try_current()) {
            (Ok(mut session), _) => drop(session.take()),
            (Err(_), Ok(runtime)) => {
                let shared = self.clone();
                runtime.spawn(async move { drop(shared.session.lock().await.take()) });
            }
            (Err(_), Err(_)) => {}
        }
    }
}
