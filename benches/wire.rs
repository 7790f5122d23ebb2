//! A load generator and a no-op server for `scripts/bench`, which needs both to be fast.
//!
//! `wire replay ADDRESS FILE CONNECTIONS REQUESTS PAUSE_US` sends the requests of a file in order,
//! over and over, to an HTTP or a Redis server on loopback, and prints the timings as JSON. Each
//! request in the file is preceded by its length, as 4 bytes. Every `########` becomes the
//! request's number.
//!
//! `wire sink ADDRESS` is an HTTP server whose handler only reads the body.

use std::cell::{Cell, RefCell};
use std::error::Error;
use std::net::SocketAddr;
use std::time::{Duration, Instant};

use http_body_util::BodyExt;
use hyper::body::Incoming;
use hyper::{Request, Response};
use hyper_util::rt::TokioIo;
use memchr::{memchr, memmem};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};

type Outcome<T = ()> = Result<T, Box<dyn Error>>;

const NUMBER: &[u8; 8] = b"########";
const MAX_RUN_TIME: Duration = Duration::from_secs(300);

struct Replay {
    /// Each request, with the offsets at which its number is filled in.
    requests: Vec<(Vec<u8>, Vec<usize>)>,
    count: usize,
    pause: Duration,
    next: Cell<usize>,
    /// Elements in Redis's replies: one for each event that it counted.
    elements: Cell<usize>,
    latencies: RefCell<Vec<Duration>>,
}

impl Replay {
    async fn run_connection(&self, address: SocketAddr) -> Outcome {
        let mut socket = TcpStream::connect(address).await?;
        socket.set_nodelay(true)?;
        let (mut numbered, mut reply) = (Vec::new(), Vec::with_capacity(1 << 16));
        loop {
            let number = self.next.replace(self.next.get() + 1);
            if number >= self.count {
                return Ok(());
            }
            let (mut request, places) = self.request(number);
            if !places.is_empty() {
                request.clone_into(&mut numbered);
                let digits = format!("{number:08x}");
                places
                    .iter()
                    .for_each(|&at| numbered[at..at + 8].copy_from_slice(digits.as_bytes()));
                request = &numbered;
            }
            let sent = Instant::now();
            socket.write_all(request).await?;
            reply.clear();
            while !self.is_complete(&reply)? {
                if socket.read_buf(&mut reply).await? == 0 {
                    return Err("the server hung up".into());
                }
            }
            self.latencies.borrow_mut().push(sent.elapsed());
            if !self.pause.is_zero() {
                tokio::time::sleep(self.pause).await;
            }
        }
    }

    fn request(&self, number: usize) -> (&[u8], &[usize]) {
        let (request, places) = &self.requests[number % self.requests.len()];
        (request, places)
    }

    /// Whether the whole reply has arrived. An error reply fails the run.
    fn is_complete(&self, reply: &[u8]) -> Outcome<bool> {
        let rejected = || Err(String::from_utf8_lossy(reply).into_owned().into());
        match reply {
            [b'-', ..] => rejected(),
            [b'*', ..] => {
                let elements = array_length(reply);
                self.elements.set(self.elements.get() + elements.unwrap_or(0));
                Ok(elements.is_some())
            }
            _ => match memmem::find(reply, b"\r\n\r\n") {
                None => Ok(false),
                Some(_) if !reply.starts_with(b"HTTP/1.1 20") => rejected(),
                Some(end) => {
                    let head = str::from_utf8(&reply[..end])?;
                    let length =
                        head.lines().find_map(|line| line.strip_prefix("content-length: "));
                    Ok(reply.len() >= end + 4 + length.unwrap_or("0").parse::<usize>()?)
                }
            },
        }
    }
}

/// The length of a RESP array of nulls, integers and one-line strings, or `None` if it is
/// incomplete.
fn array_length(reply: &[u8]) -> Option<usize> {
    let after_line = |bytes: &'_ [u8]| memchr(b'\n', bytes).map(|end| end + 1);
    let mut at = after_line(reply)?;
    let length = str::from_utf8(&reply[1..at]).ok()?.trim().parse().ok()?;
    for _ in 0..length {
        if reply[at..].starts_with(b"$-1\r\n") {
            at += 5;
            continue;
        }
        for _ in 0..1 + usize::from(*reply.get(at)? == b'$') {
            at += after_line(&reply[at..])?;
        }
    }
    Some(length)
}

async fn replay(address: SocketAddr, file: &str, numbers: [u64; 3]) -> Outcome {
    let [connections, count, pause_us] = numbers;
    let (bytes, mut requests) = (std::fs::read(file)?, Vec::new());
    let mut rest = &bytes[..];
    while let Some((length, after)) = rest.split_first_chunk() {
        let request;
        (request, rest) = after.split_at(u32::from_le_bytes(*length) as usize);
        requests.push((request.to_vec(), memmem::find_iter(request, NUMBER).collect()));
    }
    let (next, elements, latencies) = Default::default();
    let (count, pause) = (count as usize, Duration::from_micros(pause_us));
    let replay = Replay { requests, count, pause, next, elements, latencies };

    let started = Instant::now();
    let all = futures_util::future::try_join_all(
        (0..connections).map(|_| replay.run_connection(address)),
    );
    tokio::time::timeout(MAX_RUN_TIME, all).await??;
    let seconds = started.elapsed().as_secs_f64();
    let mut latencies = replay.latencies.take();
    latencies.sort_unstable();
    let [p50, p99, max] =
        [50, 99, 100].map(|percent| latencies[(count - 1) * percent / 100].as_secs_f64() * 1e3);
    let elements = replay.elements.get();
    println!(
        "{}",
        serde_json::json!({"seconds": seconds, "elements": elements, "p50_ms": p50, "p99_ms": p99, "max_ms": max})
    );
    Ok(())
}

async fn sink(address: SocketAddr) -> Outcome {
    let listener = TcpListener::bind(address).await?;
    let read = hyper::service::service_fn(async |mut request: Request<Incoming>| {
        while request.body_mut().frame().await.transpose()?.is_some() {}
        Ok::<_, hyper::Error>(Response::new(String::new()))
    });
    loop {
        let (socket, _) = listener.accept().await?;
        socket.set_nodelay(true)?;
        let connection = hyper::server::conn::http1::Builder::new();
        tokio::spawn(connection.serve_connection(TokioIo::new(socket), read));
    }
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> Outcome {
    let loopback = |address: &str| -> Outcome<SocketAddr> {
        let address: SocketAddr = address.parse()?;
        address.ip().is_loopback().then_some(address).ok_or("the address is not loopback".into())
    };
    let args: Vec<_> = std::env::args().skip(1).collect();
    match args.iter().map(String::as_str).collect::<Vec<_>>()[..] {
        ["sink", address] => sink(loopback(address)?).await,
        ["replay", address, file, connections, count, pause_us] => {
            let numbers = [connections.parse()?, count.parse()?, pause_us.parse()?];
            replay(loopback(address)?, file, numbers).await
        }
        // `cargo bench` runs every target.
        _ => Ok(()),
    }
}
