//! The flags of the commands that read counts.

use crate::cli::connection::{ConnectionArgs, parse_reply};
use crate::cli::error::Error;
use crate::cli::output::answer::Answer;
use crate::cli::output::terminal;
use crate::ingest::{self, TimeStyle};
use crate::sketch::{Range, Since, parse_duration_ms};
use crate::transport::query_string;

#[derive(clap::Args)]
pub(super) struct ReadArgs {
    /// Of a windowed sketch, only this much of the recent past, such as 5m
    #[arg(long, value_name = "DURATION", conflicts_with_all = ["from", "to"])]
    last: Option<String>,
    /// Of a windowed sketch, from this time on: RFC 3339 or Unix seconds
    #[arg(long, value_name = "TIME")]
    from: Option<String>,
    /// Of a windowed sketch, up to this time
    #[arg(long, value_name = "TIME")]
    to: Option<String>,
    /// Of a windowed sketch, from the start of the present `day` or `month`
    #[arg(long, value_name = "PERIOD", conflicts_with_all = ["last", "from", "to"])]
    since: Option<Since>,
    /// Give bounds for this very range, and not for the whole panes around it
    #[arg(long)]
    strict: bool,
    /// Print the server's JSON, an answer a line
    #[arg(long)]
    pub(super) json: bool,
    #[command(flatten)]
    pub(super) connection: ConnectionArgs,
}

impl ReadArgs {
    pub(super) fn query_string(&self, others: &[(&str, &str)]) -> String {
        let range = [
            ("last", self.last.as_deref()),
            ("from", self.from.as_deref()),
            ("to", self.to.as_deref()),
            ("since", self.since.map(Since::name)),
            ("strict", self.strict.then_some("true")),
        ];
        let range = range.into_iter().filter_map(|(key, value)| Some((key, value?)));
        query_string(&[others, &range.collect::<Vec<_>>()].concat())
    }

    /// The range, for a sketch in this process.
    pub(super) fn range(&self, style: &TimeStyle) -> Result<Range, Error> {
        let time = |text: &Option<String>| {
            text.as_deref()
                .map(|it| ingest::parse_bound(it, style))
                .transpose()
                .map_err(Error::other)
        };
        let last_ms =
            self.last.as_deref().map(parse_duration_ms).transpose().map_err(Error::other)?;
        let (from_ms, to_ms) = (time(&self.from)?, time(&self.to)?);
        Ok(Range { last_ms, from_ms, to_ms, since: self.since, strict: self.strict })
    }

    pub(super) fn render(&self, body: &[u8], is_ranking: bool) -> Result<String, Error> {
        let answer: Answer = parse_reply(body)?;
        Ok(if self.json { terminal::json_line(body) } else { answer.table(is_ranking) })
    }
}
