//! `memory_bound`, against a counting allocator.

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;

use super::*;
use crate::ingest::memory_bound;

thread_local! {
    /// The bytes that this thread holds, and the most that it has held.
    static HELD: Cell<(isize, isize)> = const { Cell::new((0, 0)) };
}

struct Counting;

fn count(bytes: isize) {
    let (held, peak) = HELD.get();
    HELD.set((held + bytes, peak.max(held + bytes)));
}

// SAFETY: every call goes unchanged to the system's allocator.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        count(layout.size() as isize);
        // SAFETY: the caller upholds the contract of `alloc`.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, pointer: *mut u8, layout: Layout) {
        count(-(layout.size() as isize));
        // SAFETY: the caller upholds the contract of `dealloc`.
        unsafe { System.dealloc(pointer, layout) }
    }
}

#[global_allocator]
static ALLOCATOR: Counting = Counting;

/// The bound, and the most that decoding really held.
fn measure(content_type: &str, query: &str, body: &[u8]) -> (usize, usize) {
    let options = for_request(content_type, query).unwrap();
    HELD.set((0, 0));
    drop(decode(body, &options));
    let peak = HELD.get().1 as usize;
    (memory_bound(body, &options), peak)
}

#[test]
fn the_bound_holds_for_bodies_that_amplify() {
    let eight_times = ["item_field=a"; 8].join("&");
    let protobuf = "application/x-protobuf";
    let cases: &[(&str, &str, [&[u8]; 3])] = &[
        (JSON, "", [b"[", b"1,", b"1]"]),
        (JSON, "", [br#"[{"item":1,"weight":2,"time":3},"#, b"1,", b"1]"]),
        (JSON, "on_missing=skip", [br#"[{"item":1,"weight":2,"time":3},"#, b"{},1,", b"1]"]),
        (JSON, "", [b"[\"", b"x", b"\"]"]),
        (JSON, "", [b"{\"", b"\\n", b"\":1}"]),
        (NDJSON, &eight_times, [b"{\"a\":\"\\n", b"x", b"\"}"]),
        (NDJSON, &eight_times, [b"", b"{\"a\":\"0123456789012345678901234567890\"}\n", b""]),
        (NDJSON, "", [b"{\"item\":1,\"weight\":2,\"time\":3}\r", b"1\r\r", b""]),
        (LINES, "", [b"", b"a\n\n", b""]),
        (LINES, "", [b"", b"a\r", b""]),
        (LINES, "charset=windows-1252", [b"", b"\x80\x80\x80\n", b""]),
        (LINES, "", [b"\xff\xfe", b"\x2d\x4e\n\0", b""]),
        (CSV, "", [b"item,weight,time\na,2,3\n", b"a\r\r", b""]),
        (CSV, "", [b"item\n", b"\x80\n", b""]),
        (CSV, "", [b"", b"\x01\x01\x01\x01\x01\x01\x01\x01\x01\x01\x01\x01\x01\x01\x01,", b""]),
        (CSV, &eight_times, [b"a\n\"\"\"", b"x", b"\""]),
        (CSV, "item={a|route|lower} and some long text of its own", [b"a\n", b"1\n", b""]),
        (CSV, "item={a|route}{a|route}", [b"a\n", b"/1/1/1/1/1/1/1/1/1/1/1/1/1/1\n", b""]),
        (CSV, "item={a|lower|mask|route|max:9}", [b"a\n", b"/1", b""]),
        (JSON, "", [b"", b"{\"item\":1}", b""]),
        (JSON, "on_invalid=skip", [b"[", b"1,0.5,", b"1]"]),
        (JSON, "item={a|default:some long text of its own}", [b"", b"{}", b""]),
        (LINES, "on_invalid=skip", [b"", b"\xff\na\n", b""]),
        (LINES, "on_invalid=skip&charset=utf-16le", [b"", b"\0\xd8", b""]),
        (LINES, "format=w3c&item_field=time", [b"#Fields: date time\n", b"x", b" y"]),
        (LINES, "format=zeek&item_field=a", [b"#fields", b"\ta", b""]),
        (NDJSON, "unwrap=a&item_field=b", [b"{\"a\":\"b=\\\"\\\\n", b"x", b"\\\"\"}"]),
        (protobuf, "on_invalid=skip", [b"\x2a\x01\xff", b"\x2a\0", b""]),
        (protobuf, "", [b"", b"\x2a\0", b""]),
        (protobuf, "", [b"", b"\x10\0\x18\0\x20\0", b""]),
    ];
    for (content_type, query, [head, unit, tail]) in cases {
        for repeats in [1, 100, 4000, 40_000] {
            let body = [*head, &unit.repeat(repeats), *tail].concat();
            let (bound, peak) = measure(content_type, query, &body);
            assert!(peak <= bound, "{peak} > {bound}: {repeats} of {}", unit.escape_ascii());
        }
    }
}

#[test]
fn the_bound_is_near_the_truth_for_usual_large_bodies() {
    for (content_type, body) in [
        (JSON, format!("[{}1]", "\"user:123456\",".repeat(50_000))),
        (JSON, format!("[{}1]", r#"{"item":"user:123456","weight":2},"#.repeat(50_000))),
        (LINES, "user:123456\n".repeat(50_000)),
    ] {
        let (bound, peak) = measure(content_type, "", body.as_bytes());
        assert!(peak <= bound && bound <= 2 * peak, "{content_type}: {peak}, {bound}");
    }
}
