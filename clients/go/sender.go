package topkd

import (
	"context"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"sync"
	"time"
)

const (
	firstBackoff  = 100 * time.Millisecond
	maxBackoff    = 5 * time.Second
	maxRetryAfter = time.Minute
	eventsRoute   = "/v1/events?on_invalid=skip"
)

// An ownSketch is one of this process alone, with the counts that the server has acknowledged.
type ownSketch struct {
	ttl     time.Duration
	spec    Spec
	held    map[string]int64
	retryAt time.Time // When to try creating the sketch again, after the server rejected it.
	isNew   bool
}

type line struct {
	Sketch string  `json:"sketch"`
	Item   string  `json:"item"`
	Weight int64   `json:"weight"`
	Time   float64 `json:"time,omitempty"`
}

type reply struct {
	Skipped, Late     int64
	Refused, Warnings []string
	Created           bool
}

func linesOf(entries []*entry) (lines []line) {
	for _, e := range entries {
		seconds := float64(e.timeMs) / 1000
		if e.inserted > 0 || e.deleted == 0 {
			lines = append(lines, line{e.sketch, e.item, e.inserted, seconds})
		}
		if e.deleted > 0 {
			lines = append(lines, line{e.sketch, e.item, -e.deleted, seconds})
		}
	}
	return lines
}

// A sender sends a buffer's entries, one batch at a time.
type sender struct {
	transport *transport
	buffer    *buffer
	producer  string
	sequence  uint64
	// From name to *ownSketch. Only the sender's goroutine changes a value.
	own sync.Map
}

func (s *sender) ownSketches(yield func(string, *ownSketch) bool) {
	s.own.Range(func(name, own any) bool { return yield(name.(string), own.(*ownSketch)) })
}

func (s *sender) run(ctx context.Context, interval time.Duration) {
	for ctx.Err() == nil {
		select {
		case <-ctx.Done():
		case <-s.buffer.wake:
		case <-time.After(interval):
		}
		// Any write renews a ttl, even one of no weight.
		for name, own := range s.ownSketches {
			interval = min(interval, own.ttl/3)
			s.buffer.Lock()
			s.buffer.push(&entry{key: key{sketch: name}, timeMs: time.Now().UnixMilli()})
			s.buffer.Unlock()
		}
		s.deliver(ctx, s.buffer.take())
	}
}

func (s *sender) deliver(ctx context.Context, batch []*entry) {
	s.sequence++
	body, sequence := linesOf(batch), fmt.Sprintf("%s:%d", s.producer, s.sequence)
	for backoff := firstBackoff; len(batch) > 0 && ctx.Err() == nil; backoff = min(2*backoff, maxBackoff) {
		var answer reply
		err := s.renewOwnSketches(ctx)
		if err == nil {
			err = s.transport.call(ctx, "POST", eventsRoute, sequence, body, &answer)
		}
		switch {
		case err == nil:
			s.acknowledge(batch, answer)
		case err.Status == 413 && len(batch) > 1:
			s.deliver(ctx, batch[:len(batch)/2])
			s.deliver(ctx, batch[len(batch)/2:])
		case !err.MayPass():
			s.buffer.drop(err.Code, eventsIn(batch), err.Error())
			s.buffer.settle(nil, batch, 0, 0)
		default:
			s.buffer.Lock()
			s.buffer.stats.Retries++
			s.buffer.stats.LastError = err.Error()
			s.buffer.Unlock()
			select {
			case <-ctx.Done():
			case <-time.After(min(err.retryAfter, maxRetryAfter) + backoff/2 + rand.N(backoff/2)):
			}
			continue
		}
		return
	}
}

func (s *sender) acknowledge(batch []*entry, answer reply) {
	var sent, lost []*entry
	for _, e := range batch {
		if slices.Contains(answer.Refused, e.sketch) {
			lost = append(lost, e)
			continue
		}
		sent = append(sent, e)
		if own, isOwn := s.own.Load(e.sketch); isOwn {
			held := own.(*ownSketch).held
			if held[e.item] += e.inserted - e.deleted; held[e.item] <= 0 {
				delete(held, e.item)
			}
		}
	}
	skipped := max(0, min(answer.Skipped-int64(len(linesOf(lost))), eventsIn(sent)))
	if len(lost) > 0 || skipped > 0 {
		s.buffer.drop("the server skipped them", skipped+eventsIn(lost), strings.Join(answer.Warnings, " "))
	}
	s.buffer.settle(sent, lost, skipped, answer.Late)
}

// renewOwnSketches recreates, with its counts, each of them that the server has lost.
// This comes before every batch, since the batch would make a plain sketch in its place.
func (s *sender) renewOwnSketches(ctx context.Context) *Error {
	for name, own := range s.ownSketches {
		if time.Now().Before(own.retryAt) {
			continue
		}
		var answer reply
		err := s.transport.call(ctx, "PUT", sketchPath(name), "", own.spec, &answer)
		if own.isNew = own.isNew || answer.Created; err == nil && own.isNew && len(own.held) > 0 {
			var held []line
			for item, weight := range own.held {
				held = append(held, line{Sketch: name, Item: item, Weight: weight})
			}
			err = s.transport.call(ctx, "POST", eventsRoute, s.producer+".again:1", held, &answer)
		}
		if err != nil && err.MayPass() {
			return err
		}
		if err != nil && own.retryAt.IsZero() {
			s.buffer.logger.Warn("topkd cannot make a sketch", "sketch", name, "cause", err)
		}
		own.isNew, own.retryAt = false, time.Time{}
		if err != nil {
			own.retryAt = time.Now().Add(own.ttl / 3)
		}
	}
	return nil
}
