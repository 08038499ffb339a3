//! What the writers say they did: a line before each call, and one after.

use std::collections::HashMap;

use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum Op {
    Append,
    /// One transaction: an increment and an append.
    Pay(i64),
    /// One set: a check of the first account's balance, two increments and an append.
    Transfer {
        from: i64,
        to: i64,
        amount: i64,
    },
    Create(i64),
    Win(i64),
    Claim,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Answer {
    Yes,
    No,
    Claimed(Vec<i64>),
    /// An error that promises nothing was written.
    Refused(String),
    Unknown,
}

#[derive(Serialize, Deserialize)]
pub enum Line {
    Call(String, Op),
    Answer(String, Answer, f64),
}

#[derive(Clone, Debug)]
pub struct Call {
    pub op: Op,
    /// `None` if the process died first.
    pub answer: Option<Answer>,
    pub seconds: f64,
}

/// One process's calls, by their names.
#[derive(Default)]
pub struct Record {
    pub calls: HashMap<String, Call>,
    pub acknowledged: usize,
    pub refused: usize,
    pub unknown: usize,
}

impl Record {
    pub fn add(&mut self, line: Line) {
        match line {
            Line::Call(name, op) => drop(self.calls.insert(name, Call { op, answer: None, seconds: 0.0 })),
            Line::Answer(name, answer, seconds) => {
                *match answer {
                    Answer::Refused(_) => &mut self.refused,
                    Answer::Unknown => &mut self.unknown,
                    _ => &mut self.acknowledged,
                } += 1;
                self.calls
                    .entry(name)
                    .and_modify(|call| (call.answer, call.seconds) = (Some(answer), seconds));
            }
        }
    }
}

impl Call {
    pub fn is_in_doubt(&self) -> bool {
        matches!(self.answer, None | Some(Answer::Unknown))
    }

    /// The tickets that it was told it had won.
    pub fn won(&self) -> Vec<i64> {
        match (self.op, &self.answer) {
            (Op::Win(ticket), Some(Answer::Yes)) => vec![ticket],
            (_, Some(Answer::Claimed(tickets))) => tickets.clone(),
            _ => Vec::new(),
        }
    }
}
