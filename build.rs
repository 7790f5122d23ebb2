//! Generates the protobuf types with protox, so that no `protoc` is needed.

use std::error::Error;

fn main() -> Result<(), Box<dyn Error>> {
    println!("cargo::rerun-if-changed=proto");
    let mut config = prost_build::Config::new();
    config.bytes([".topkd.v1.Batch.text", ".topkd.v1.WriteRequest", ".topkd.storage", "data"]);
    generate(config)
}

#[cfg(not(feature = "server"))]
fn generate(mut config: prost_build::Config) -> Result<(), Box<dyn Error>> {
    let files = protox::compile(["topkd/v1/batch.proto", "topkd/v1/sketch.proto"], ["proto"])?;
    Ok(config.compile_fds(files)?)
}

#[cfg(feature = "server")]
fn generate(config: prost_build::Config) -> Result<(), Box<dyn Error>> {
    use prost::Message;
    use protox::prost_reflect::prost_types::field_descriptor_proto::Type;

    const SERVICE: &str = "topkd/v1/topkd.proto";
    let for_reflection = std::path::Path::new(&std::env::var("OUT_DIR")?).join("descriptors.bin");
    std::fs::write(for_reflection, protox::compile([SERVICE], ["proto"])?.encode_to_vec())?;

    // On the wire a message is bytes. Taking the batch as such leaves it to the
    // decoder that HTTP uses, which reserves memory before it allocates.
    let mut files = protox::compile([SERVICE, "topkd/storage/v1/storage.proto"], ["proto"])?;
    let messages = files.file.iter_mut().flat_map(|file| &mut file.message_type);
    let fields = messages
        .filter(|message| message.name() == "WriteRequest")
        .flat_map(|message| &mut message.field);
    for field in fields.filter(|field| field.name() == "batch") {
        field.set_type(Type::Bytes);
        field.type_name = None;
    }
    let services = tonic_prost_build::configure().build_client(false);
    Ok(services.compile_fds_with_config(files, config)?)
}
