package topkd

import (
	"bytes"
	"context"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"strconv"
	"time"
)

// Error is a rejection with topkd's code. If no reply came, it has the code "unreachable" and status 0.
type Error struct {
	Code       string `json:"code"`
	Detail     string `json:"detail"`
	Status     int    `json:"-"`
	retryAfter time.Duration
	cause      error
}

func (e *Error) Error() string { return fmt.Sprintf("topkd: %s (%s)", e.Detail, e.Code) }

// Unwrap gives the reason that no answer came.
func (e *Error) Unwrap() error { return e.cause }

// MayPass reports whether the same request may succeed later.
func (e *Error) MayPass() bool {
	return e.Status == 0 || e.Status == 408 || e.Status == 429 || (e.Status >= 500 && e.Status != 507)
}

func sketchPath(name string) string { return "/v1/sketches/" + url.PathEscape(name) }

type transport struct {
	url, token string
	http       *http.Client
}

func (t *transport) call(ctx context.Context, method, path, sequence string, body, answer any) *Error {
	unreachable := func(cause error) *Error {
		return &Error{Code: "unreachable", Detail: cause.Error(), cause: cause}
	}
	var data []byte
	var err error
	if body != nil {
		if data, err = json.Marshal(body); err != nil {
			return &Error{Code: "invalid_body", Detail: err.Error(), Status: 400}
		}
	}
	request, err := http.NewRequestWithContext(ctx, method, t.url+path, bytes.NewReader(data))
	if err != nil {
		return unreachable(err)
	}
	request.Header.Set("Content-Type", "application/json")
	if t.token != "" {
		request.Header.Set("Authorization", "Bearer "+t.token)
	}
	if sequence != "" {
		request.Header.Set("Topkd-Sequence", sequence)
	}
	reply, err := t.http.Do(request)
	if err != nil {
		return unreachable(err)
	}
	defer reply.Body.Close()
	if data, err = io.ReadAll(reply.Body); err == nil && reply.StatusCode < 300 {
		err = json.Unmarshal(data, answer)
	}
	if err != nil {
		return unreachable(err)
	}
	if reply.StatusCode < 300 {
		return nil
	}
	seconds, _ := strconv.Atoi(reply.Header.Get("Retry-After"))
	refusal := &Error{Status: reply.StatusCode, retryAfter: time.Duration(seconds) * time.Second}
	if json.Unmarshal(data, refusal) != nil || refusal.Code == "" {
		refusal.Code, refusal.Detail = "unknown", "something other than topkd answered "+reply.Status
	}
	return refusal
}
