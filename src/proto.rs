//! The types generated from `proto/`. `tests/generated.rs` keeps them current.

#![allow(clippy::all, missing_docs, dead_code)]

include!("../proto/generated/library.rs");
#[cfg(feature = "server")]
include!("../proto/generated/service.rs");

#[cfg(feature = "server")]
pub(crate) mod storage {
    include!("../proto/generated/storage.rs");
}

/// The service's `FileDescriptorSet`, for gRPC reflection.
#[cfg(feature = "server")]
pub(crate) const DESCRIPTORS: &[u8] = include_bytes!("../proto/generated/descriptors.bin");
