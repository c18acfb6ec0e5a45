package access

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"slices"
	"sync"
	"time"

	"github.com/MicahParks/jwkset"
	"github.com/MicahParks/keyfunc/v3"
	"github.com/golang-jwt/jwt/v5"
	"golang.org/x/sync/singleflight"
)

const (
	// A key set is fetched again in the background after keysLifetime. If a token's key is unknown, it is fetched
	// again after only keysRetryInterval.
	keysLifetime, keysRetryInterval = 10 * time.Minute, 10 * time.Second
	keysTimeout                     = 3 * time.Second
	maxKeySetSize                   = 1 << 20
	// minSecretSize is the least that RFC 7518, 3.2 allows for any HMAC.
	minSecretSize = 32
)

// KeySets holds the keys from each JWKS URL across reloads, so that none are lost if a URL is down during a
// reload. The zero value is ready to use.
type KeySets struct{ byURL sync.Map }

// forURL returns the set for a URL, which will be fetched again at its next use.
func (all *KeySets) forURL(url string) *keySet {
	value, _ := all.byURL.LoadOrStore(url, &keySet{url: url})
	s, _ := value.(*keySet)
	s.mu.Lock()
	defer s.mu.Unlock()
	s.latest.triedAt = time.Time{}
	return s
}

type keySet struct {
	url      string
	fetching singleflight.Group

	mu     sync.Mutex
	latest fetchResult
}

// fetchResult holds the keys from the last successful fetch, if any, and the time and error of the last attempt.
type fetchResult struct {
	// keys has an item for each key, since several may have the same kid, or none (RFC 7517, 4.5).
	keys    []keyfunc.Keyfunc
	triedAt time.Time
	err     error
}

func (f fetchResult) find(token *jwt.Token) (keys []jwt.VerificationKey) {
	for _, key := range f.keys {
		found, err := key.Keyfunc(token)
		if set, several := found.(jwt.VerificationKeySet); several {
			keys = append(keys, set.Keys...)
		} else if err == nil {
			keys = append(keys, found)
		}
	}
	return keys
}

func (s *keySet) current() fetchResult {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.latest
}

// keysFor returns the keys that may have signed a token. It returns ErrUnavailable if no such key is known and the
// set cannot be fetched.
func (s *keySet) keysFor(token *jwt.Token, now time.Time) ([]jwt.VerificationKey, error) {
	f := s.current()
	keys, age := f.find(token), now.Sub(f.triedAt)
	if age >= keysLifetime || age >= keysRetryInterval && (keys == nil || f.err != nil) {
		done := s.fetching.DoChan("", func() (any, error) { return nil, s.refresh(now) })
		if keys == nil || f.triedAt.IsZero() {
			<-done
			f = s.current()
			keys = f.find(token)
		}
	}
	if keys == nil && f.err != nil {
		return nil, fmt.Errorf("%w: jwt-jwks: %w", ErrUnavailable, f.err)
	}
	return keys, nil
}

func (s *keySet) refresh(now time.Time) error {
	keys, err := s.fetch()
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.latest.triedAt, s.latest.err = now, err; err == nil {
		s.latest.keys = keys
	}
	return err
}

func (s *keySet) fetch() ([]keyfunc.Keyfunc, error) {
	ctx, cancel := context.WithTimeout(context.Background(), keysTimeout)
	defer cancel()
	req, err := http.NewRequestWithContext(ctx, http.MethodGet, s.url, nil)
	if err != nil {
		return nil, err
	}
	resp, err := keysClient.Do(req)
	if err != nil {
		return nil, err
	}
	defer resp.Body.Close()
	if resp.StatusCode != http.StatusOK {
		return nil, fmt.Errorf("the answer was %d", resp.StatusCode)
	}
	var set struct{ Keys []json.RawMessage }
	if err := json.NewDecoder(io.LimitReader(resp.Body, maxKeySetSize)).Decode(&set); err != nil || set.Keys == nil {
		return nil, errors.New("the answer is not a key set of up to 1 MiB")
	}
	var keys []keyfunc.Keyfunc
	for _, text := range set.Keys {
		if key, ok := verificationKey(ctx, text); ok {
			keys = append(keys, key)
		}
	}
	return keys, nil
}

var keysClient = http.Client{CheckRedirect: func(next *http.Request, earlier []*http.Request) error {
	if len(earlier) >= 10 || earlier[len(earlier)-1].URL.Scheme == "https" && next.URL.Scheme != "https" {
		return errors.New("it redirects too often, or from HTTPS to HTTP")
	}
	return nil
}}

// verificationKey reads one key of a set. It reports false for one that is not understood, is not meant for checking
// signatures, or is too weak. The rest of the set holds without it (RFC 7517, 4.2, 4.3 and 5).
func verificationKey(ctx context.Context, text []byte) (keyfunc.Keyfunc, bool) {
	var fields jwkset.JWKMarshal
	if json.Unmarshal(text, &fields) != nil || fields.USE != "" && fields.USE != jwkset.UseSig ||
		fields.KEYOPS != nil && !slices.Contains(fields.KEYOPS, jwkset.KeyOpsVerify) {
		return nil, false
	}
	key, err := jwkset.NewJWKFromMarshal(fields, jwkset.JWKMarshalOptions{Private: true}, jwkset.JWKValidateOptions{})
	storage := jwkset.NewMemoryStorage()
	secret, isSecret := key.Key().([]byte)
	if err != nil || isWeakRSA(key.Key()) || isSecret && len(secret) < minSecretSize || storage.KeyWrite(ctx, key) != nil {
		return nil, false
	}
	found, err := keyfunc.New(keyfunc.Options{Storage: storage})
	return found, err == nil
}
