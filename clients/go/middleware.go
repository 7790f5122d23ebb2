package topkd

import (
	"net/http"
	"regexp"
	"strings"
)

var idSegment = regexp.MustCompile(`(?i)^(?:[0-9]+|[0-9a-f]{12,}|[0-9a-f]{8}(?:-[0-9a-f]{4}){4}[0-9a-f]{8})$`)

// CountRequests counts "METHOD route". The route is the pattern that a ServeMux matched, or else
// the path with :id for its numbers and ids.
func (c *Client) CountRequests(sketch string, next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		defer func() { c.Insert(sketch, r.Method+" "+route(r), 1) }()
		next.ServeHTTP(w, r)
	})
}

func route(r *http.Request) string {
	if start := strings.IndexByte(r.Pattern, '/'); start >= 0 {
		return r.Pattern[start:]
	}
	path := r.URL.EscapedPath()
	segments := strings.Split(path[:min(len(path), 500)], "/")
	for at, segment := range segments {
		if idSegment.MatchString(segment) {
			segments[at] = ":id"
		}
	}
	return strings.Join(segments, "/")
}
