//! The types generated from `proto/`, in modules that mirror its packages.

#![allow(clippy::all, missing_docs, dead_code)]

#[cfg(feature = "server")]
pub(crate) use self::topkd::storage::v1 as storage;
pub(crate) use self::topkd::v1::*;

mod topkd {
    pub mod v1 {
        include!(concat!(env!("OUT_DIR"), "/topkd.v1.rs"));
    }

    #[cfg(feature = "server")]
    pub mod storage {
        pub mod v1 {
            include!(concat!(env!("OUT_DIR"), "/topkd.storage.v1.rs"));
        }
    }
}
