//! The real binary, over real sockets.

#[path = "../support/mod.rs"]
mod support;

mod access;
mod api;
mod check;
mod cli;
mod durability;
mod fan_out;
mod feed_command;
mod feeds;
mod formats;
mod generations;
mod golden;
mod history;
mod idempotency;
mod limits;
mod live;
mod load;
mod logs;
mod merging;
mod operating;
mod otlp;
mod patch;
mod pressure;
mod quotas;
mod random_mix;
mod reload;
mod retry_share;
mod sequences;
mod sums;
mod tiers;
mod top_items;
mod waiting;
mod windows;
