//! The Rust code in `proto/generated` matches the `.proto` files.
//!
//! That code is checked in, so that a user's build needs no protobuf compiler. After changing a
//! `.proto` file, run `REGENERATE=1 cargo test --test generated`.

use std::fs;
use std::path::Path;

use prost::Message;
use protox::prost_reflect::prost_types::FileDescriptorSet;
use protox::prost_reflect::prost_types::field_descriptor_proto::Type;

/// The messages that the library needs even without the server.
const LIBRARY: [&str; 2] = ["topkd/v1/batch.proto", "topkd/v1/sketch.proto"];
const SERVICE: &str = "topkd/v1/topkd.proto";
const STORAGE: &str = "topkd/storage/v1/storage.proto";

#[test]
fn the_generated_code_is_current() {
    let folder = Path::new("proto/generated");
    for (name, bytes) in generate() {
        if std::env::var_os("REGENERATE").is_some() {
            fs::write(folder.join(name), &bytes).unwrap();
        }
        assert!(
            fs::read(folder.join(name)).unwrap() == bytes,
            "{name} is out of date; run `REGENERATE=1 cargo test --test generated`"
        );
    }
}

fn generate() -> [(&'static str, Vec<u8>); 4] {
    let output = tempfile::tempdir().unwrap();
    let generated = |name| fs::read(output.path().join(name)).unwrap();
    let config = || {
        let mut config = prost_build::Config::new();
        config.bytes([".topkd.v1.Batch.text", ".topkd.v1.WriteRequest", ".topkd.storage", "data"]);
        config.out_dir(output.path());
        config
    };
    config().compile_fds(compile(&LIBRARY)).unwrap();
    let library = generated("topkd.v1.rs");

    // The server's code refers to the library's types, and does not define them again.
    let mut server_config = config();
    for file in compile(&LIBRARY).file {
        let messages = file.message_type.iter().map(|message| message.name());
        for name in messages.chain(file.enum_type.iter().map(|it| it.name())) {
            server_config.extern_path(format!(".topkd.v1.{name}"), format!("crate::proto::{name}"));
        }
    }
    let files = with_batch_as_bytes(compile(&[SERVICE, STORAGE]));
    let services = tonic_prost_build::configure().build_client(false).out_dir(output.path());
    services.compile_fds_with_config(files, server_config).unwrap();
    [
        ("library.rs", library),
        ("service.rs", generated("topkd.v1.rs")),
        ("storage.rs", generated("topkd.storage.v1.rs")),
        ("descriptors.bin", compile(&[SERVICE]).encode_to_vec()),
    ]
}

fn compile(files: &[&str]) -> FileDescriptorSet {
    protox::compile(files, ["proto"]).unwrap()
}

/// On the wire, a nested message is only bytes. Taking a write's batch as bytes leaves it to the
/// decoder that HTTP uses, which reserves memory before it allocates.
fn with_batch_as_bytes(mut files: FileDescriptorSet) -> FileDescriptorSet {
    let messages = files.file.iter_mut().flat_map(|file| &mut file.message_type);
    let fields = messages
        .filter(|message| message.name() == "WriteRequest")
        .flat_map(|message| &mut message.field);
    for field in fields.filter(|field| field.name() == "batch") {
        field.set_type(Type::Bytes);
        field.type_name = None;
    }
    files
}
