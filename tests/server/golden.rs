//! What each released format left on disk must open with the same answers for good.
//! A new format adds a folder to `tests/golden`; none is ever rewritten.

use std::fs;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use tempfile::TempDir;

use crate::generations::generation;
use crate::support::Server;
use crate::support::golden::{
    CONFIG, check_answers, folders, names, write_format_2, write_format_3, write_round,
};

fn copy_files(from: &Path, to: &Path) {
    fs::create_dir_all(to).unwrap();
    for file in fs::read_dir(from).unwrap().map(Result::unwrap) {
        if file.file_name() != "lock" {
            fs::copy(file.path(), to.join(file.file_name())).unwrap();
        }
    }
}

fn open(folder: &Path) -> Server {
    let directory = TempDir::new().unwrap();
    copy_files(&folder.join("data"), &directory.path().join("topkd-data"));
    Server::start_in(Arc::new(directory), &[]).unwrap()
}

#[test]
fn a_released_data_directory_opens() {
    for folder in folders() {
        let mut server = open(&folder);
        check_answers(&server, &folder);
        assert!(server.terminate().success());
        check_answers(&server.try_again().unwrap(), &folder);
    }
}

#[test]
fn a_directory_of_format_3_keeps_its_generations() {
    let folder = folders().into_iter().find(|it| it.ends_with("v3")).unwrap();
    let server = open(&folder);
    for line in fs::read_to_string(folder.join("generations")).unwrap().lines() {
        let (name, expected) = line.split_once(' ').unwrap();
        assert_eq!(generation(&server, name).to_string(), expected, "{name}");
    }
}

#[test]
fn released_exports_import() {
    for folder in folders() {
        let server = Server::start(&[]);
        for file in fs::read_dir(folder.join("exports")).unwrap().map(Result::unwrap) {
            let route = format!("{}/import", file.file_name().display());
            server.post(&route, fs::read(file.path()).unwrap()).ok();
        }
        check_answers(&server, &folder);
    }
}

#[test]
fn a_released_backup_restores() {
    for folder in folders() {
        let server = Server::start(&[]);
        assert!(server.run(&["restore", folder.join("backup").to_str().unwrap()]).status.success());
        check_answers(&server, &folder);
    }
}

#[test]
#[ignore = "writes a new format's folder to NEW_GOLDEN"]
fn write_golden_data() {
    let folder = PathBuf::from(std::env::var_os("NEW_GOLDEN").expect("set NEW_GOLDEN"));
    fs::create_dir(&folder).unwrap();
    fs::create_dir(folder.join("exports")).unwrap();
    // One round ends in the snapshot, and the other stays in the log.
    let mut server = Server::with_config(CONFIG);
    write_round(&server, 0);
    write_format_3(&server, 0);
    assert!(server.terminate().success());
    let mut server = server.try_again().unwrap();
    write_round(&server, 1);
    write_format_2(&server);
    write_format_3(&server, 1);

    let mut lines = Vec::new();
    for name in names(&server) {
        let export = server.get(&format!("{name}/export")).body;
        fs::write(folder.join("exports").join(&name), export).unwrap();
        let mut routes = vec!["", "/topk?k=100", "/query?item=a&item=x&item=never"];
        if name.starts_with("tiered") {
            routes.extend(["/topk?last=3s", "/topk?last=50s&strict=true", "/history?last=1m"]);
        }
        for route in routes {
            let mut answer = server.get(&format!("{name}{route}")).ok();
            // Memory may change with a release, and an export holds no keys or producers.
            for field in ["memory_bytes", "idempotency_keys", "producers", "retry_memory_bytes"] {
                answer.as_object_mut().unwrap().remove(field);
            }
            lines.push(format!("\"{name}{route}\": {answer}"));
        }
    }
    fs::write(folder.join("answers.json"), format!("{{\n{}\n}}\n", lines.join(",\n"))).unwrap();
    let backup = std::path::absolute(folder.join("backup")).unwrap();
    assert!(server.run(&["backup", backup.to_str().unwrap()]).status.success());
    let generations = names(&server).into_iter().map(|name| {
        let generation = generation(&server, &name);
        format!("{name} {generation}\n")
    });
    fs::write(folder.join("generations"), generations.collect::<String>()).unwrap();
    server.kill();
    copy_files(&server.data_dir(), &folder.join("data"));
}
