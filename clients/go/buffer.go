package topkd

import (
	"cmp"
	"log/slog"
	"math"
	"strings"
	"sync"
	"time"
	"unicode/utf8"
)

const (
	maxItemBytes = 4096
	batchBytes   = 256 << 10
	// The memory of an entry, apart from its text.
	entryBytes = 256
	maxDebts   = 10_000
)

// Stats holds numbers of events: calls of Insert and Delete.
type Stats struct {
	Sent, Dropped, Buffered int64
	// Late counts entries, each of one or more sent events, that were too old for their window.
	Late int64
	// Retries counts requests that failed and were repeated.
	Retries   int64
	LastError string
}

type key struct{ sketch, item string }

// An entry is an item's events within one second. Its inserts are sent before its deletes.
type entry struct {
	key
	timeMs, inserted, deleted, events int64
}

func (k key) size() int { return len(k.sketch) + len(k.item) + entryBytes }

func eventsIn(entries []*entry) (events int64) {
	for _, e := range entries {
		events += e.events
	}
	return events
}

// A buffer holds the events that wait to be sent. Its lock is never held during I/O.
type buffer struct {
	sync.Mutex
	maxBytes, bytes int
	queue           []*entry
	growing         map[key]*entry
	second          int64
	queued, settled int
	// The weight of dropped inserts, which must be subtracted from their deletes.
	debts    map[key]int64
	stats    Stats
	isClosed bool
	wake     chan struct{}
	// It is closed, and replaced, whenever entries are settled.
	progress chan struct{}
	logger   *slog.Logger
	logged   sync.Map
}

// add reports whether the event was buffered. The delete of an open item always is, or the item would stay open.
func (b *buffer) add(k key, weight int64, isDelete, isPaired bool) bool {
	reason := b.tryAdd(k, weight, isDelete, isPaired)
	if reason != "" {
		b.drop(reason, 1, "")
	}
	return reason == ""
}

func (b *buffer) tryAdd(k key, weight int64, isDelete, isPaired bool) (reason string) {
	if weight < 0 {
		return "a weight is negative"
	}
	timeMs := time.Now().UnixMilli()
	b.Lock()
	defer b.Unlock()
	if timeMs/1000 != b.second {
		clear(b.growing)
		b.second = timeMs / 1000
	}
	e := b.growing[k]
	// Inserts go first, so an excess delete in the entry would cancel this insert.
	if e == nil || (!isDelete && e.deleted > e.inserted) || max(e.inserted, e.deleted) > math.MaxInt64-weight {
		switch {
		case len(k.item) > maxItemBytes || !utf8.ValidString(k.item):
			return "an item is longer than 4096 bytes, or is not UTF-8"
		case b.isClosed:
			return "the client is closed"
		case b.bytes+k.size() > b.maxBytes && !(isPaired && isDelete):
			if isDelete {
				b.owe(k, -weight)
			} else if !isPaired {
				b.owe(k, weight)
			}
			return "the buffer is full"
		}
		// The item may be a small part of a large string, which must not be kept.
		e = &entry{key: key{k.sketch, strings.Clone(k.item)}, timeMs: timeMs}
		b.growing[e.key] = e
		b.push(e)
	}
	if isDelete {
		e.deleted += weight
	} else {
		e.inserted += weight
	}
	e.events++
	b.stats.Buffered++
	return ""
}

// push queues an entry, even if the buffer is full. The caller holds the lock.
func (b *buffer) push(e *entry) {
	if enough := min(batchBytes, b.maxBytes/2); b.bytes < enough && b.bytes+e.size() >= enough {
		b.hurry()
	}
	b.queue = append(b.queue, e)
	b.queued++
	b.bytes += e.size()
}

func (b *buffer) hurry() {
	select {
	case b.wake <- struct{}{}:
	default:
	}
}

// owe changes the weight to subtract from an item's deletes, and returns the old weight. The caller holds the lock.
func (b *buffer) owe(k key, change int64) int64 {
	before := b.debts[k]
	delete(b.debts, k)
	if before+change > 0 && len(b.debts) < maxDebts {
		b.debts[key{k.sketch, strings.Clone(k.item)}] = before + change
	}
	return before
}

// drop counts lost events, and logs each reason once.
func (b *buffer) drop(reason string, events int64, detail string) {
	b.Lock()
	b.stats.Dropped += events
	b.stats.LastError = cmp.Or(detail, reason)
	b.Unlock()
	if _, wasLogged := b.logged.LoadOrStore(reason, true); !wasLogged {
		b.logger.Warn("topkd drops events", "cause", cmp.Or(detail, reason))
	}
}

// take gives the oldest entries, which count against the limit until they are settled.
func (b *buffer) take() (batch []*entry) {
	b.Lock()
	defer b.Unlock()
	clear(b.growing)
	for size := 0; len(b.queue) > 0 && size < batchBytes; b.queue = b.queue[1:] {
		e := b.queue[0]
		if e.deleted > 0 {
			e.deleted -= min(b.owe(e.key, -e.deleted), e.deleted)
		}
		batch, size, b.queue[0] = append(batch, e), size+e.size(), nil
	}
	if len(b.queue) > 0 {
		b.hurry()
	}
	return batch
}

// settle frees entries. The caller has counted the lost and the skipped as dropped.
func (b *buffer) settle(sent, lost []*entry, skipped, late int64) {
	b.Lock()
	defer b.Unlock()
	if b.isClosed {
		return
	}
	for _, e := range lost {
		b.owe(e.key, e.inserted-e.deleted)
	}
	for _, e := range append(sent, lost...) {
		b.bytes -= e.size()
		b.stats.Buffered -= e.events
		b.settled++
	}
	b.stats.Sent += eventsIn(sent) - skipped
	b.stats.Late += late
	close(b.progress)
	b.progress = make(chan struct{})
}

// close drops the events that are still buffered.
func (b *buffer) close() {
	b.Lock()
	left := b.stats.Buffered
	b.isClosed, b.stats.Buffered, b.queue = true, 0, nil
	clear(b.growing)
	b.Unlock()
	if left > 0 {
		b.drop("the client closed before they were acknowledged", left, "")
	}
}
