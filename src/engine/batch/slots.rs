//! How many batches a queue has in flight.
//!
//! It may always have one. It has more while connections are free, so that no call waits which could have gone.

use crate::dialect::Role;
use crate::engine::connection::{Connections, Spare};
use crate::engine::sql::BYTES_AT_ONCE;

/// Large rows gain little from another batch, and each would add to the memory that a queue takes.
const FURTHER_BYTES: usize = BYTES_AT_ONCE / 8;
/// A batch goes after so many turns of the runtime, even if calls keep coming.
const MOST_TURNS: usize = 4;

#[derive(Default)]
pub struct Slots {
    has_first: bool,
    further: usize,
    /// Whether one is taken whose batch is yet to be made up. New calls join that.
    is_gathering: bool,
}

/// Leave for one batch. It must be given back.
pub enum Slot {
    First,
    Further { _spare: Spare },
}

impl Slot {
    /// The most bytes of rows for its batch.
    pub fn bytes(&self) -> usize {
        match self {
            Self::First => BYTES_AT_ONCE,
            Self::Further { .. } => FURTHER_BYTES,
        }
    }
}

impl Slots {
    pub fn are_idle(&self) -> bool {
        !self.has_first && self.further == 0
    }

    /// For a batch that then gathers its calls. `None` if the calls must wait for one in flight. `call_bytes` is
    /// what each is expected to hold.
    pub fn take(&mut self, connections: &Connections, role: Role, call_bytes: usize) -> Option<Slot> {
        let slot = match self.has_first {
            _ if self.is_gathering => return None,
            true if call_bytes > FURTHER_BYTES / 4 => return None,
            true => Slot::Further { _spare: connections.spare(role)? },
            false => Slot::First,
        };
        match slot {
            Slot::First => self.has_first = true,
            Slot::Further { .. } => self.further += 1,
        }
        self.is_gathering = true;
        Some(slot)
    }

    pub fn end_gathering(&mut self) {
        self.is_gathering = false;
    }

    pub fn give_back(&mut self, slot: Slot) {
        match slot {
            Slot::First => self.has_first = false,
            Slot::Further { .. } => self.further -= 1,
        }
    }
}

/// Lets the callers who are ready to run make their calls, so that those go out together. It ends as soon as a
/// turn of the runtime adds none to those that are `queued`, so it takes no time of its own.
pub async fn gather(queued: impl Fn() -> usize) {
    for _ in 0..MOST_TURNS {
        let before = queued();
        tokio::task::yield_now().await;
        if queued() <= before {
            return;
        }
    }
}
