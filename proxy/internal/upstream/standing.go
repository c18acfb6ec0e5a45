package upstream

import (
	"net/http"
	"slices"
	"sync"
)

const (
	// noCredentials stands in for a bucket's error code when there was nothing to sign with.
	noCredentials = "NoCredentials"
	// refusalsBeforeFailing in a row are needed once a bucket has worked, since one odd path can spoil a signature.
	refusalsBeforeFailing = 3
)

var (
	// objectCodes come with a 403 that may concern one object only. S3 answers AccessDenied for a missing key,
	// unless the credentials may list the bucket.
	objectCodes = []string{"", "AccessDenied", "InvalidObjectState", "NoSuchKey"}
	// setupCodes come with other statuses, and mean that no object can be read.
	setupCodes = []string{
		"AuthorizationHeaderMalformed", "ExpiredToken", "IllegalLocationConstraintException", "InvalidAccessKeyId", "InvalidRegion",
		"InvalidToken", "InvalidTokenId", "NoSuchBucket", "PermanentRedirect", "TokenRefreshRequired",
	}
)

// refusesProxy reports whether a bucket's error is about the credentials, the clock or the settings, and not about one object.
func refusesProxy(status int, code string) bool {
	denied := status == http.StatusUnauthorized || status == http.StatusForbidden
	return denied && !slices.Contains(objectCodes, code) || slices.Contains(setupCodes, code)
}

// standing tracks whether a bucket accepts this proxy's requests.
type standing struct {
	mu        sync.Mutex
	hasWorked bool
	// refusals counts those since the last request that was accepted, and code is the latest one's.
	refusals int
	code     string
}

func (s *standing) accepted() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.hasWorked, s.refusals, s.code = true, 0, ""
}

func (s *standing) refused(code string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.refusals, s.code = s.refusals+1, code
}

// BucketError returns the error code with which the origin's bucket is refusing this proxy, or nothing.
func (r *Route) BucketError() string {
	b := r.client.bucket
	if b == nil {
		return ""
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.hasWorked && b.refusals < refusalsBeforeFailing {
		return ""
	}
	return b.code
}
