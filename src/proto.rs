//! The types generated from `proto/`.

#![allow(clippy::all, missing_docs, dead_code)]

include!(concat!(env!("OUT_DIR"), "/topkd.v1.rs"));
