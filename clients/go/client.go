// Package topkd is a client of topkd. Writes are buffered and sent in the background. They never
// block, and never fail because of the server.
package topkd

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"math/rand/v2"
	"net/http"
	"net/url"
	"strings"
	"sync"
	"time"
	"unicode"
)

// Options may all be left out.
type Options struct {
	Token string
	// HTTPClient carries any TLS settings. The default has a timeout of ten seconds.
	HTTPClient *http.Client
	// FlushInterval is one second by default.
	FlushInterval time.Duration
	// MaxBufferBytes is 16 MiB by default.
	MaxBufferBytes int
	// CloseTimeout is five seconds by default.
	CloseTimeout time.Duration
	Logger       *slog.Logger
}

// Spec describes a sketch, as in Spec{"algorithm": "live"}.
type Spec map[string]any

// A Client is safe for use by many goroutines.
type Client struct {
	transport    *transport
	buffer       *buffer
	sender       *sender
	closeTimeout time.Duration
	stop         context.CancelFunc
	stopped      <-chan struct{}
}

// ErrClosed is the result of a flush that Close cut short.
var ErrClosed = errors.New("topkd: the client is closed")

// New fails only if the URL or the token is malformed.
func New(serverURL string, options Options) (*Client, error) {
	if parsed, err := url.Parse(serverURL); err != nil || parsed.Host == "" || !strings.HasPrefix(parsed.Scheme, "http") {
		return nil, errors.New("topkd: the URL must look like http://host:7755")
	}
	token := strings.TrimSpace(options.Token)
	if strings.ContainsFunc(token, unicode.IsControl) {
		return nil, errors.New("topkd: the token holds a control character")
	}
	t := &transport{strings.TrimRight(serverURL, "/"), token, cmp.Or(options.HTTPClient, &http.Client{Timeout: 10 * time.Second})}
	b := &buffer{
		maxBytes: cmp.Or(options.MaxBufferBytes, 16<<20),
		growing:  map[key]*entry{},
		debts:    map[key]int64{},
		wake:     make(chan struct{}, 1),
		progress: make(chan struct{}),
		logger:   cmp.Or(options.Logger, slog.Default()),
	}
	s := &sender{transport: t, buffer: b, producer: fmt.Sprintf("%016x", rand.Uint64())}
	ctx, stop := context.WithCancel(context.Background())
	go s.run(ctx, cmp.Or(options.FlushInterval, time.Second))
	return &Client{t, b, s, cmp.Or(options.CloseTimeout, 5*time.Second), stop, ctx.Done()}, nil
}

// Insert adds weight to an item.
func (c *Client) Insert(sketch, item string, weight int64) {
	c.buffer.add(key{sketch, item}, weight, false, false)
}

// Delete takes weight from an item.
func (c *Client) Delete(sketch, item string, weight int64) {
	c.buffer.add(key{sketch, item}, weight, true, false)
}

// Open inserts now, and gives the function that deletes: defer client.Open("sessions", tenant, 1)().
func (c *Client) Open(sketch, item string, weight int64) (leave func()) {
	if !c.buffer.add(key{sketch, item}, weight, false, true) {
		return func() {}
	}
	return sync.OnceFunc(func() { c.buffer.add(key{sketch, item}, weight, true, true) })
}

// ProcessSketch gives the name of a live sketch that lasts until ttl after this client ends.
func (c *Client) ProcessSketch(prefix string, ttl time.Duration, spec Spec) string {
	name := prefix + c.sender.producer
	own := &ownSketch{ttl: max(ttl, time.Second), spec: Spec{"algorithm": "live"}, held: map[string]int64{}}
	maps.Copy(own.spec, spec)
	own.spec["ttl"] = fmt.Sprintf("%dms", own.ttl.Milliseconds())
	if _, wasThere := c.sender.own.LoadOrStore(name, own); !wasThere {
		c.buffer.hurry()
	}
	return name
}

// Flush waits until every event so far is saved or dropped.
func (c *Client) Flush(ctx context.Context) error {
	b := c.buffer
	b.Lock()
	target := b.queued
	b.hurry()
	for b.settled < target {
		progress := b.progress
		b.Unlock()
		select {
		case <-progress:
		case <-c.stopped:
			return ErrClosed
		case <-ctx.Done():
			return ctx.Err()
		}
		b.Lock()
	}
	b.Unlock()
	return nil
}

// Close flushes, and drops whatever is left after the options' CloseTimeout.
func (c *Client) Close() error {
	ctx, cancel := context.WithTimeout(context.Background(), c.closeTimeout)
	defer cancel()
	defer c.stop()
	defer c.buffer.close()
	return c.Flush(ctx)
}

// Stats tells what has become of the events.
func (c *Client) Stats() Stats {
	c.buffer.Lock()
	defer c.buffer.Unlock()
	return c.buffer.stats
}

// Create makes a sketch, and reports false if it was there.
func (c *Client) Create(ctx context.Context, sketch string, spec Spec) (bool, error) {
	if spec == nil {
		spec = Spec{}
	}
	var answer reply
	if err := c.transport.call(ctx, "PUT", sketchPath(sketch), "", spec, &answer); err != nil {
		return false, err
	}
	return answer.Created, nil
}
