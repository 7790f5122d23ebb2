//! The real binary on a free loopback port, and a plain client for it.

#![allow(dead_code, reason = "each test crate uses a part")]

pub mod golden;
pub mod nats;
pub mod simulation;
pub mod writers;

use std::io::{BufRead, BufReader};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus, Output, Stdio};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use serde_json::Value;
use tempfile::TempDir;
use ureq::http::{HeaderMap, Request};

/// The binary, without the developer's own `TOPKD_*` variables.
pub fn topkd() -> Command {
    command_for(&this_build())
}

pub fn this_build() -> PathBuf {
    env!("CARGO_BIN_EXE_topkd").into()
}

/// An earlier release of topkd.
pub struct Release {
    pub binary: PathBuf,
    pub format: u32,
}

/// `scripts/test` builds the releases, and lists them in `RELEASED_TOPKD` as in `PATH`: one for each
/// format, oldest first.
pub fn releases() -> Vec<Release> {
    let list = std::env::var_os("RELEASED_TOPKD").expect("set RELEASED_TOPKD to the releases");
    let binaries = std::env::split_paths(&list);
    binaries.zip(1..).map(|(binary, format)| Release { binary, format }).collect()
}

fn command_for(binary: &Path) -> Command {
    let mut command = Command::new(binary);
    for (name, _) in std::env::vars_os() {
        if name.to_string_lossy().starts_with("TOPKD_") {
            command.env_remove(name);
        }
    }
    command.stdin(Stdio::null());
    command
}

/// A number from the environment, by which a test is run for longer.
pub fn setting(name: &str, default: u64) -> u64 {
    std::env::var(name).map_or(default, |it| it.parse().unwrap())
}

pub fn signal(process: &Child, name: &str) {
    let sent = Command::new("sh").args(["-c", &format!("kill -{name} {}", process.id())]).status();
    assert!(sent.unwrap().success());
}

/// Waits for a condition. The deadline only ends a hung test.
#[track_caller]
pub fn eventually(what: &str, mut holds: impl FnMut() -> bool) {
    let deadline = Instant::now() + Duration::from_secs(120);
    while !holds() {
        assert!(Instant::now() < deadline, "never happened: {what}");
        std::thread::sleep(Duration::from_millis(20));
    }
}

pub struct Server {
    pub process: Child,
    pub client: Client,
    /// The working directory, which holds `topkd-data`.
    directory: Arc<TempDir>,
    binary: PathBuf,
    args: Vec<String>,
    log: Arc<Mutex<String>>,
}

impl Server {
    /// A server that keeps nothing on disk.
    pub fn start(args: &[&str]) -> Self {
        Self::durable(&[&["--durability", "memory"], args].concat())
    }

    pub fn durable(args: &[&str]) -> Self {
        Self::start_in(Arc::new(TempDir::new().unwrap()), args).unwrap()
    }

    pub fn with_config(toml: &str) -> Self {
        Self::try_with_config(toml, &[]).unwrap()
    }

    /// On failure, what it printed.
    pub fn try_with_config(toml: &str, args: &[&str]) -> Result<Self, String> {
        let directory = TempDir::new().unwrap();
        std::fs::write(directory.path().join("topkd.toml"), toml).unwrap();
        Self::start_in(Arc::new(directory), &[&["--config", "topkd.toml"], args].concat())
    }

    pub fn start_in(directory: Arc<TempDir>, args: &[&str]) -> Result<Self, String> {
        Self::launch(this_build(), directory, args)
    }

    pub fn launch(binary: PathBuf, directory: Arc<TempDir>, args: &[&str]) -> Result<Self, String> {
        let mut command = command_for(&binary);
        command.env("TOPKD_LISTEN", "127.0.0.1:0").args(args).current_dir(directory.path());
        let mut process = command.stderr(Stdio::piped()).spawn().unwrap();
        let mut lines =
            BufReader::new(process.stderr.take().unwrap()).lines().map_while(Result::ok);
        let mut log = String::new();
        let url = lines.by_ref().find_map(|line| {
            log += &format!("{line}\n");
            Some(line.split_once("listening on ")?.1.split([' ', '"']).next()?.to_owned())
        });
        let Some(url) = url else {
            assert!(!process.wait().unwrap().success());
            return Err(log);
        };
        let log = Arc::new(Mutex::new(log));
        let growing = log.clone();
        std::thread::spawn(move || {
            lines.for_each(|line| *growing.lock().unwrap() += &format!("{line}\n"))
        });
        let args = args.iter().map(ToString::to_string).collect();
        Ok(Self { process, client: Client::new(&url), directory, binary, args, log })
    }

    /// Another process with the same directory and flags.
    pub fn try_again(&self) -> Result<Self, String> {
        self.try_again_with(self.binary.clone())
    }

    /// The same with another build.
    pub fn try_again_with(&self, binary: PathBuf) -> Result<Self, String> {
        Self::launch(
            binary,
            self.directory.clone(),
            &self.args.iter().map(String::as_str).collect::<Vec<_>>(),
        )
    }

    pub fn kill(&mut self) {
        let _ = self.process.kill();
        let _ = self.process.wait();
    }

    pub fn terminate(&mut self) -> ExitStatus {
        signal(&self.process, "TERM");
        self.process.wait().unwrap()
    }

    pub fn directory(&self) -> &Path {
        self.directory.path()
    }

    pub fn data_dir(&self) -> PathBuf {
        self.directory().join("topkd-data")
    }

    pub fn log(&self) -> String {
        self.log.lock().unwrap().clone()
    }

    /// Replaces its configuration file, and waits until it has read that. Returns whether it took it.
    pub fn reload(&self, toml: &str) -> bool {
        std::fs::write(self.directory().join("topkd.toml"), toml).unwrap();
        let reloads =
            || ["reloaded the", "cannot reload"].map(|line| self.log().matches(line).count());
        let before = reloads();
        signal(&self.process, "HUP");
        eventually("it reloads", || reloads() != before);
        reloads()[0] > before[0]
    }

    /// Makes every write to its files fail as on a full disk, or work again.
    #[cfg(target_os = "linux")]
    pub fn set_disk_full(&self, is_full: bool) {
        let limits = Some((if is_full { 1 } else { rlimit::INFINITY }, rlimit::INFINITY));
        rlimit::prlimit(self.process.id() as i32, rlimit::Resource::FSIZE, limits, None).unwrap();
    }

    /// Its peak resident memory, without its code: a debug build's is several times a release's.
    #[cfg(target_os = "linux")]
    pub fn peak_bytes(&self) -> u64 {
        let status =
            std::fs::read_to_string(format!("/proc/{}/status", self.process.id())).unwrap();
        let kib = |name: &str| -> u64 {
            let line = status.lines().find_map(|line| line.strip_prefix(name)).unwrap();
            line.trim_matches(|letter: char| !letter.is_ascii_digit()).parse().unwrap()
        };
        (kib("VmHWM") - kib("RssFile")) << 10
    }

    /// Runs a client command against this server, in its directory.
    pub fn run(&self, args: &[&str]) -> Output {
        command_for(&self.binary)
            .env("TOPKD_URL", &self.url)
            .args(args)
            .current_dir(self.directory())
            .output()
            .unwrap()
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        self.kill();
        if std::thread::panicking() {
            eprintln!("--- the log of {}\n{}", self.url, self.log());
        }
    }
}

impl std::ops::Deref for Server {
    type Target = Client;

    fn deref(&self) -> &Client {
        &self.client
    }
}

#[derive(Clone)]
pub struct Client {
    pub url: String,
    agent: ureq::Agent,
    headers: Vec<(String, String)>,
}

impl Client {
    pub fn new(url: &str) -> Self {
        Self::with_timeout(url, Duration::from_secs(120))
    }

    pub fn with_timeout(url: &str, timeout: Duration) -> Self {
        let config = ureq::Agent::config_builder().http_status_as_error(false).proxy(None);
        let agent = config
            .timeout_global(Some(timeout))
            .max_idle_connections_per_host(16)
            .build()
            .new_agent();
        Self { url: url.into(), agent, headers: Vec::new() }
    }

    pub fn address(&self) -> &str {
        self.url.rsplit('/').next().unwrap()
    }

    /// This client with one more header.
    pub fn with(&self, name: &str, value: &str) -> Self {
        let mut client = self.clone();
        client.headers.push((name.into(), value.into()));
        client
    }

    pub fn get(&self, path: &str) -> Reply {
        self.send("GET", path, b"").unwrap()
    }

    pub fn delete(&self, path: &str) -> Reply {
        self.send("DELETE", path, b"").unwrap()
    }

    pub fn put(&self, path: &str, body: impl AsRef<[u8]>) -> Reply {
        self.send("PUT", path, body.as_ref()).unwrap()
    }

    pub fn patch(&self, path: &str, body: impl AsRef<[u8]>) -> Reply {
        self.send("PATCH", path, body.as_ref()).unwrap()
    }

    pub fn post(&self, path: &str, body: impl AsRef<[u8]>) -> Reply {
        self.send("POST", path, body.as_ref()).unwrap()
    }

    /// A path without a leading slash is under `/v1/sketches/`.
    pub fn send(&self, method: &str, path: &str, body: &[u8]) -> Result<Reply, ureq::Error> {
        let base = if path.starts_with('/') { "" } else { "/v1/sketches/" };
        let mut request =
            Request::builder().method(method).uri(format!("{}{base}{path}", self.url));
        for (name, value) in &self.headers {
            request = request.header(name, value);
        }
        let response = match method {
            "GET" | "DELETE" => self.agent.run(request.body(())?),
            _ => self.agent.run(request.body(body)?),
        };
        let (head, body) = response?.into_parts();
        Ok(Reply {
            status: head.status.as_u16(),
            headers: head.headers,
            body: body.into_with_config().read_to_vec()?,
        })
    }

    /// The value of one series on the metrics page.
    pub fn metric(&self, series: &str) -> Option<f64> {
        let page = self.get("/metrics").text();
        page.lines().find_map(|line| line.strip_prefix(series)?.strip_prefix(' ')?.parse().ok())
    }
}

pub struct Reply {
    pub status: u16,
    pub headers: HeaderMap,
    pub body: Vec<u8>,
}

impl Reply {
    pub fn text(&self) -> String {
        String::from_utf8_lossy(&self.body).into()
    }

    /// The JSON of a success.
    #[track_caller]
    pub fn ok(&self) -> Value {
        assert!((200..300).contains(&self.status), "{} {}", self.status, self.text());
        serde_json::from_slice(&self.body).unwrap()
    }

    /// The JSON of a problem with this status and code.
    #[track_caller]
    pub fn refused(&self, status: u16, code: &str) -> Value {
        assert_eq!(self.status, status, "{}", self.text());
        assert_eq!(self.headers["content-type"], "application/problem+json");
        assert_eq!(self.headers.contains_key("retry-after"), matches!(status, 429 | 503));
        let problem: Value = serde_json::from_slice(&self.body).unwrap();
        let is_transient = matches!(status, 408 | 429 | 503) || code == "disk_full";
        assert_eq!(problem["transient"].as_bool(), is_transient.then_some(true), "{problem}");
        assert_eq!(
            (problem["code"].as_str(), problem["status"].as_u64()),
            (Some(code), Some(status.into())),
            "{problem}"
        );
        problem
    }

    /// An answer's rows as `item:count`, joined by spaces.
    #[track_caller]
    pub fn counts(&self) -> String {
        let row = |row: &Value| format!("{}:{}", row["item"].as_str().unwrap(), row["count"]);
        self.ok()["items"].as_array().unwrap().iter().map(row).collect::<Vec<_>>().join(" ")
    }
}

/// `a:5 b c:-1` as a JSON batch.
pub fn batch(entries: &str) -> String {
    let entry = |entry: &str| {
        let (item, weight) = entry.rsplit_once(':').unwrap_or((entry, "1"));
        serde_json::json!({"item": item, "weight": weight.parse::<i64>().unwrap()})
    };
    Value::from_iter(entries.split_whitespace().map(entry)).to_string()
}

/// A JSON batch of distinct items of one length.
pub fn distinct(numbers: std::ops::Range<usize>, item_bytes: usize) -> String {
    let items: Vec<_> = numbers.map(|at| format!("\"{at:0item_bytes$}\"")).collect();
    format!("[{}]", items.join(","))
}

/// Writes a self-signed certificate for loopback and its key, and returns their paths.
pub fn write_identity(directory: &Path) -> [String; 2] {
    let identity = rcgen::generate_simple_self_signed(["127.0.0.1".to_owned()]).unwrap();
    [("cert.pem", identity.cert.pem()), ("key.pem", identity.signing_key.serialize_pem())].map(
        |(name, pem)| {
            std::fs::write(directory.join(name), pem).unwrap();
            directory.join(name).to_str().unwrap().to_owned()
        },
    )
}
