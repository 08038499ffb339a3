//! Reading the log. A line is checked in full here, so nothing after a bad one is ever applied.

use std::collections::HashMap;
use std::fs::File;
use std::io::{BufRead, BufReader};
use std::path::Path;

use anyhow::{Context, Result, anyhow, bail, ensure};
use chrono::{DateTime, Utc};
use flate2::bufread::MultiGzDecoder;
use sea_orm::ActiveEnum;
use serde::Deserialize;
use sixfold::prelude::*;
use sixfold::table::Record;

use crate::entities::{Event, Stage};

#[derive(Deserialize)]
struct Line {
    application: NotBlank,
    state: Stage,
    at: DateTime<Utc>,
    by: NotBlank,
    amount: u64,
}

/// An event, the line that it is on, and the stage that it leaves.
pub struct Change {
    pub line: u64,
    pub from: Option<Stage>,
    pub event: Event,
}

pub struct Log {
    input: Box<dyn BufRead + Send>,
    line: u64,
    latest: HashMap<NotBlank, Event>,
}

impl Log {
    pub fn open(path: &Path) -> Result<Self> {
        let unreadable = || format!("cannot read {}", path.display());
        let mut file = BufReader::new(File::open(path).with_context(unreadable)?);
        let input: Box<dyn BufRead + Send> = match file.fill_buf().with_context(unreadable)? {
            [0x1f, 0x8b, ..] => Box::new(BufReader::new(MultiGzDecoder::new(file))),
            [0xff, 0xfe, ..] | [0xfe, 0xff, ..] => bail!("line 1: the file is UTF-16; save it as UTF-8"),
            _ => Box::new(file),
        };
        Ok(Self { input, line: 0, latest: HashMap::new() })
    }

    pub fn next_change(&mut self) -> Result<Option<Change>> {
        let mut text = String::new();
        loop {
            text.clear();
            self.line += 1;
            let place = format!("line {}", self.line);
            if self.input.read_line(&mut text).context(place.clone())? == 0 {
                return Ok(None);
            }
            let json = text.trim_start_matches('\u{feff}').trim();
            if !json.is_empty() {
                return self.change(json).map(Some).context(place);
            }
        }
    }

    fn change(&mut self, json: &str) -> Result<Change> {
        // The parser sees one line at a time, so its own line number is always 1.
        let malformed =
            |error: serde_json::Error| anyhow!("malformed: {}", error.to_string().replace(" line 1 ", " "));
        let Line { application, state: stage, at, by, amount } =
            serde_json::from_str(json).map_err(malformed)?;
        let previous = self.latest.get(&application);
        let event =
            Event { application, step: previous.map_or(1, |event| event.step + 1), stage, at, by, amount };
        let event = Event::from_row(Event::table().check_row(event.to_row())?)?;

        let from = previous.map(|event| event.stage);
        ensure!(
            from.map_or(Stage::INITIAL_STATES.contains(&stage), |from| from != stage && from.allows(&stage)),
            "illegal transition of application {}: {} to {}",
            event.application,
            from.map_or("(new)".into(), |from| from.to_value()),
            stage.to_value(),
        );
        ensure!(
            previous.is_none_or(|previous| previous.at <= event.at),
            "it is earlier than the application's last event"
        );
        self.latest.insert(event.application.clone(), event.clone());
        Ok(Change { line: self.line, from, event })
    }
}
