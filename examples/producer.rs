//! A producer that batches events and retries without counting any twice.
//!
//! ```sh
//! seq 100000 | cargo run --example producer -- http://127.0.0.1:7755 numbers
//! ```

use std::error::Error;
use std::time::Duration;
use std::{env, io, mem, thread};

use serde_json::{Value, json};

const BATCH_EVENTS: usize = 1000;
const ATTEMPTS: u32 = 10;

/// Sends when a batch is full. Call `flush` on a timer too, and before exiting.
struct Producer {
    agent: ureq::Agent,
    url: String,
    token: Option<String>,
    events: Vec<Value>,
}

impl Producer {
    fn new(url: &str, sketch: &str, token: Option<String>) -> Self {
        let agent = ureq::Agent::config_builder()
            .http_status_as_error(false)
            .timeout_global(Some(Duration::from_secs(30)))
            .build()
            .new_agent();
        let url = url.trim_end_matches('/');
        let sketch: String = form_urlencoded::byte_serialize(sketch.as_bytes()).collect();
        Self { agent, url: format!("{url}/v1/sketches/{sketch}/events"), token, events: Vec::new() }
    }

    /// Adds an event. A negative weight is a delete.
    fn add(&mut self, item: &str, weight: i64) -> Result<(), Box<dyn Error>> {
        self.events.push(json!({"item": item, "weight": weight}));
        if self.events.len() >= BATCH_EVENTS { self.flush() } else { Ok(()) }
    }

    /// Sends the batch, or fails. It is not kept, since it may have been applied.
    fn flush(&mut self) -> Result<(), Box<dyn Error>> {
        if self.events.is_empty() {
            return Ok(());
        }
        let body = serde_json::to_vec(&mem::take(&mut self.events))?;
        // Every attempt carries the same key, so the server applies the batch once.
        let key = format!("{:032x}", fastrand::u128(..));
        let mut cause = String::new();
        for attempt in 0..ATTEMPTS {
            let mut pause = Duration::from_millis(fastrand::u64(25..75) << attempt);
            let mut request = self.agent.post(&self.url).header("Idempotency-Key", &key);
            if let Some(token) = &self.token {
                request = request.header("Authorization", format!("Bearer {token}"));
            }
            match request.content_type("application/json").send(&body) {
                Ok(mut reply) => {
                    // Reading the reply lets the connection be used again.
                    cause = reply.body_mut().read_to_string().unwrap_or_default();
                    match reply.status().as_u16() {
                        200 => return Ok(()),
                        408 | 429 | 502 | 503 | 504 => {}
                        _ => return Err(format!("refused: {cause}").into()),
                    }
                    let asked = reply.headers().get("Retry-After");
                    let seconds = asked.and_then(|value| value.to_str().ok()?.parse::<u32>().ok());
                    pause += Duration::from_secs(seconds.unwrap_or(0).into());
                }
                Err(error) => cause = error.to_string(),
            }
            thread::sleep(pause);
        }
        Err(format!("gave up after {ATTEMPTS} attempts: {cause}").into())
    }
}

fn main() -> Result<(), Box<dyn Error>> {
    let arguments: Vec<String> = env::args().skip(1).collect();
    let [url, sketch] = &arguments[..] else {
        return Err("usage: producer URL SKETCH < ITEMS".into());
    };
    let mut producer = Producer::new(url, sketch, env::var("TOPKD_TOKEN").ok());
    for line in io::stdin().lines() {
        producer.add(&line?, 1)?;
    }
    producer.flush()
}
