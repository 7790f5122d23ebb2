//! `topkd check`.

use std::fs;
use std::path::Path;

use crate::support::{Server, batch, topkd};

/// Whether the check passed, and all that it printed.
fn check(path: &Path, args: &[&str]) -> (bool, String) {
    let output = topkd().arg("check").arg(path).args(args).output().unwrap();
    (output.status.success(), String::from_utf8([output.stdout, output.stderr].concat()).unwrap())
}

fn flip_bit_at(path: &Path, find: impl Fn(&[u8]) -> usize) {
    let mut bytes = fs::read(path).unwrap();
    let at = find(&bytes);
    bytes[at] ^= 4;
    fs::write(path, bytes).unwrap();
}

fn position(bytes: &[u8], text: &str) -> usize {
    bytes.windows(text.len()).position(|it| it == text.as_bytes()).unwrap()
}

/// What the check printed, and the sum of what a fresh server restores from its salvage.
fn salvaged(path: &Path) -> (String, String) {
    let fresh = Server::start(&[]);
    let file = fresh.directory().join("salvage").to_str().unwrap().to_owned();
    let (is_whole, printed) = check(path, &["--salvage", &file]);
    assert!(!is_whole && fresh.run(&["restore", &file]).status.success(), "{printed}");
    (printed, fresh.get("/v1/topk?prefix=").counts())
}

#[test]
fn a_damaged_directory_gives_each_sketch_as_it_was_before_the_damage() {
    let mut server = Server::durable(&[]);
    for name in ["a", "b", "c"] {
        server.post(&format!("{name}/insert"), batch(&format!("old-{name}"))).ok();
    }
    assert!(check(&server.data_dir(), &[]).1.contains("running"));
    assert!(server.terminate().success());
    let mut server = server.try_again().unwrap();
    for (name, item) in [("a", "new-a"), ("b", "new-b"), ("b", "last-b"), ("c", "new-c")] {
        server.post(&format!("{name}/insert"), batch(item)).ok();
    }
    server.kill();
    let data = server.data_dir();
    assert_eq!(check(&data, &[]), (true, "sketches whole: 3\n".into()));

    let files = fs::read_dir(&data).unwrap().map(|it| it.unwrap().path());
    let log = files.filter(|it| it.to_str().unwrap().contains("log-")).max().unwrap();
    flip_bit_at(&log, |bytes| position(bytes, "new-b"));
    let (printed, counts) = salvaged(&data);
    assert!(printed.contains("the sketch \"b\" is as it was before"), "{printed}");
    assert_eq!(counts, "new-a:1 new-c:1 old-a:1 old-b:1 old-c:1");

    flip_bit_at(&data.join("snapshot"), |bytes| position(bytes, "old-c"));
    let (printed, counts) = salvaged(&data);
    assert!(printed.contains("lost the sketch \"c\""), "{printed}");
    assert_eq!(counts, "new-a:1 old-a:1 old-b:1");
    assert!(server.try_again().err().unwrap().contains("topkd check"));
}

#[test]
fn a_backup_loses_only_the_damaged_record() {
    let server = Server::start(&[]);
    for name in ["first", "second", "third"] {
        server.post(&format!("{name}/insert"), batch(&name[..1])).ok();
    }
    let backup = server.directory().join("backup");
    assert!(server.run(&["backup", backup.to_str().unwrap()]).status.success());
    assert_eq!(check(&backup, &[]), (true, "sketches whole: 3\n".into()));
    let whole = fs::read(&backup).unwrap();
    let second = position(&whole, "second");
    // The damage is, in turn, in the record, its length, the file's header and its end.
    for (at, kept) in [
        (second + 30, "f:1 t:1"),
        (second - 13, "f:1 t:1"),
        (20, "f:1 s:1 t:1"),
        (whole.len() - 3, "f:1 s:1 t:1"),
    ] {
        fs::write(&backup, &whole).unwrap();
        flip_bit_at(&backup, |_| at);
        let (printed, counts) = salvaged(&backup);
        assert_eq!(
            (counts.as_str(), printed.contains("\"second\"")),
            (kept, !kept.contains('s')),
            "{printed}"
        );
    }
    fs::write(&backup, &whole[..second + 20]).unwrap();
    assert_eq!(salvaged(&backup).1, "f:1");
}
