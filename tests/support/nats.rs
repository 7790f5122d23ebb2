//! Real nats-server processes on loopback. `NATS_SERVER` names the binary.

use std::io::{BufRead, BufReader, Write};
use std::net::{TcpListener, TcpStream};
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};

use serde_json::Value;
use tempfile::TempDir;

use super::{Client, Server, eventually};

pub struct Nats {
    directory: TempDir,
    /// Each server's ports for clients, routes and leaf nodes.
    ports: Vec<[u16; 3]>,
    processes: Vec<Option<Child>>,
}

impl Nats {
    /// `extra` is added to each server's configuration.
    pub fn start(servers: usize, extra: &str) -> Self {
        Self::with_jetstream(servers, Some(""), extra)
    }

    /// Like `start`, with `options` for JetStream, or without JetStream if they are `None`.
    /// `{leaf}` in `extra` is replaced by the server's port for leaf nodes.
    pub fn with_jetstream(servers: usize, options: Option<&str>, extra: &str) -> Self {
        let listeners: Vec<_> = (0..3 * servers).map(|_| non_ephemeral_port()).collect();
        let ports: Vec<_> =
            listeners.iter().map(|listener| listener.local_addr().unwrap().port()).collect();
        drop(listeners);
        let ports = ports.as_chunks().0.to_vec();
        let mut nats = Self {
            directory: TempDir::new().unwrap(),
            ports,
            processes: (0..servers).map(|_| None).collect(),
        };
        let routes: Vec<_> =
            nats.ports.iter().map(|[_, port, _]| format!("\"nats://127.0.0.1:{port}\"")).collect();
        for (server, [clients, route, leaf]) in nats.ports.iter().enumerate() {
            let cluster = format!(
                "cluster {{ name: test, listen: \"127.0.0.1:{route}\", routes: [{}] }}",
                routes.join(",")
            );
            let jetstream = options.map(|it| {
                format!("jetstream {{ store_dir: \"./{server}\", sync_interval: always\n{it} }}")
            });
            let config = format!(
                "server_name: n{server}\nlisten: \"127.0.0.1:{clients}\"\n{}\n{}\n{}\n",
                jetstream.unwrap_or_default(),
                if servers > 1 { &cluster } else { "" },
                extra.replace("{leaf}", &leaf.to_string()),
            );
            std::fs::write(nats.directory.path().join(format!("{server}.conf")), config).unwrap();
        }
        (0..servers).for_each(|server| nats.launch(server));
        nats
    }

    pub fn launch(&mut self, server: usize) {
        let mut command =
            Command::new(std::env::var_os("NATS_SERVER").expect("set NATS_SERVER to nats-server"));
        command.args(["-c", &format!("{server}.conf")]).current_dir(self.directory.path());
        self.processes[server] = Some(command.stderr(Stdio::null()).spawn().unwrap());
        eventually("nats-server listens", || {
            TcpStream::connect(("127.0.0.1", self.ports[server][0])).is_ok()
        });
    }

    pub fn kill(&mut self, server: usize) {
        if let Some(mut process) = self.processes[server].take() {
            let _ = process.kill();
            let _ = process.wait();
        }
    }

    /// StopSignals a server gracefully.
    pub fn terminate(&mut self, server: usize) {
        let mut process = self.processes[server].take().unwrap();
        super::signal(&process, "TERM");
        process.wait().unwrap();
    }

    pub fn leaf_port(&self) -> u16 {
        self.ports[0][2]
    }

    /// Fills the store, as another user of it might.
    pub fn fill_store(&self) {
        let config =
            serde_json::json!({"name": "filler", "num_replicas": self.ports.len()}).to_string();
        eventually("the filler takes messages", || {
            self.request_with("$JS.API.STREAM.CREATE.filler", config.as_bytes());
            self.request_with("filler", b"x")["seq"].as_u64() > Some(0)
        });
        for bytes in [100_000, 10_000, 100] {
            // In a cluster, a full server may stop serving the stream instead of rejecting the message.
            while self.request_with("filler", &vec![b'x'; bytes])["seq"].as_u64() > Some(0) {}
        }
    }

    pub fn empty_store(&self) {
        eventually("the filler is gone", || {
            self.request("$JS.API.STREAM.DELETE.filler")["error"]["code"] == 404
        });
    }

    pub fn urls(&self) -> String {
        let urls = self.ports.iter().map(|[port, ..]| format!("nats://127.0.0.1:{port}"));
        urls.collect::<Vec<_>>().join(",")
    }

    /// Starts a topkd node on these servers.
    pub fn node(&self, args: &[&str]) -> Server {
        Server::durable(&[&["--nats", &self.urls()], args].concat())
    }

    /// Starts a node from `binary`. If that fails, returns what the node printed.
    pub fn try_node_of(&self, binary: PathBuf, args: &[&str]) -> Result<Server, String> {
        let directory = TempDir::new().unwrap().into();
        Server::launch(binary, directory, &[&["--nats", &self.urls()], args].concat())
    }

    /// The server that leads the stream.
    pub fn leader_of(&self, stream: &str) -> usize {
        let mut leader = None;
        eventually("the stream has a leader", || {
            let info = self.request(&format!("$JS.API.STREAM.INFO.{stream}"));
            leader = info["cluster"]["leader"].as_str().and_then(|name| name[1..].parse().ok());
            leader.is_some()
        });
        leader.unwrap()
    }

    /// Calls the JetStream API. Returns null if there is no answer.
    pub fn request(&self, subject: &str) -> Value {
        self.request_with(subject, b"")
    }

    pub fn request_with(&self, subject: &str, body: &[u8]) -> Value {
        let server = self.processes.iter().position(Option::is_some).unwrap();
        let mut stream = TcpStream::connect(("127.0.0.1", self.ports[server][0])).unwrap();
        stream.set_read_timeout(Some(std::time::Duration::from_secs(3))).unwrap();
        let head = format!(
            "CONNECT {{\"verbose\":false}}\r\nSUB reply 1\r\nPUB {subject} reply {}\r\n",
            body.len()
        );
        stream.write_all(&[head.as_bytes(), body, b"\r\n"].concat()).unwrap();
        let mut lines = BufReader::new(stream)
            .lines()
            .map_while(Result::ok)
            .skip_while(|line| !line.starts_with("MSG"));
        lines.nth(1).map_or(Value::Null, |line| serde_json::from_str(&line).unwrap())
    }
}

impl Drop for Nats {
    fn drop(&mut self) {
        (0..self.processes.len()).for_each(|server| self.kill(server));
    }
}

/// A port below those that the system hands to outgoing connections, so that it
/// is still free when its server restarts.
fn non_ephemeral_port() -> TcpListener {
    (0..1000)
        .find_map(|_| TcpListener::bind(("127.0.0.1", fastrand::u16(20_000..30_000))).ok())
        .unwrap()
}

/// Waits until these nodes, and no others, serve even shares of the partitions.
pub fn wait_for_balance<'a>(nodes: impl IntoIterator<Item = &'a Client>) {
    let nodes: Vec<_> = nodes.into_iter().collect();
    eventually("the partitions are shared out", || {
        nodes.iter().all(|node| {
            let status = node.get("/v1/cluster").ok();
            let partitions = status["partitions"].as_array().unwrap();
            let share =
                partitions.iter().filter(|partition| partition["owner"] == status["node"]).count();
            status["nodes"].as_array().unwrap().len() == nodes.len()
                && partitions.iter().all(|partition| partition["state"] == "serving")
                && (partitions.len() / nodes.len()..=partitions.len().div_ceil(nodes.len()))
                    .contains(&share)
        })
    });
}
