//! The answer of `top` or `query`, as a table.

use indicatif::HumanCount;
use serde::Deserialize;

use super::terminal::{self, Align, printable};

#[derive(Deserialize)]
pub(crate) struct Answer {
    items: Vec<Row>,
    total: u64,
    max_error: u64,
    exact: bool,
    confidence: Option<f64>,
    #[serde(default)]
    warnings: Vec<String>,
    from: Option<String>,
    to: Option<String>,
}

#[derive(Deserialize)]
struct Row {
    item: String,
    /// An unbiased estimate may lie below zero.
    count: i64,
    lower: u64,
    upper: u64,
    #[serde(default)]
    guaranteed: bool,
}

impl Answer {
    pub(crate) fn table(&self, is_ranking: bool) -> String {
        let columns = [
            ("RANK", Align::Right),
            ("COUNT", Align::Right),
            ("LOWER", Align::Right),
            ("UPPER", Align::Right),
            ("ITEM", Align::Left),
        ];
        let first = usize::from(!is_ranking);
        let rows = self.items.iter().zip(1..).map(|(row, rank)| {
            let rank = format!("{rank}{}", if row.guaranteed { '*' } else { ' ' });
            let sign = if row.count < 0 { "-" } else { "" };
            let count = format!("{sign}{}", HumanCount(row.count.unsigned_abs()));
            let [lower, upper] = [row.lower, row.upper].map(|it| HumanCount(it).to_string());
            [rank, count, lower, upper, terminal::item(&row.item)][first..].to_vec()
        });
        let mut text = terminal::table(&columns[first..], rows);
        text += &format!("\ntotal {}", HumanCount(self.total));
        text += &match self.max_error {
            _ if self.exact => ", exact".to_owned(),
            0 => String::new(),
            error => format!(", no interval wider than {}", HumanCount(error)),
        };
        if let Some(confidence) = self.confidence {
            text += &format!(", with confidence {confidence:.4}");
        }
        if let (Some(from), Some(to)) = (&self.from, &self.to) {
            text += &printable(&format!(", from {from} to {to}"));
        }
        if is_ranking && self.items.iter().any(|row| row.guaranteed) {
            text += "\n* certainly belongs in this list";
        }
        for warning in &self.warnings {
            text += &format!("\nwarning: {}", printable(warning));
        }
        text + "\n"
    }
}
