//! Generates the protobuf types with protox, so that no `protoc` is needed.

use std::error::Error;

fn main() -> Result<(), Box<dyn Error>> {
    println!("cargo::rerun-if-changed=proto");
    let files = protox::compile(["topkd/v1/batch.proto", "topkd/v1/sketch.proto"], ["proto"])?;
    prost_build::Config::new().bytes([".topkd.v1.Batch.text"]).compile_fds(files)?;
    Ok(())
}
