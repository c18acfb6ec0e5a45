package accesslog

import (
	"fmt"
	"maps"
	"slices"
	"strings"
)

// field is a meaning that a column, a JSON key or an nginx variable can have.
type field uint8

const (
	fNone field = iota
	fTime
	fMillis
	fEndTime
	fDate
	fRequest // "GET /path HTTP/1.1"
	fMethod
	fURL
	fPath
	fID // names the object only if nothing else does
	fQuery
	fHost
	fStatus
	fBytes      // the body, as sent
	fTotalBytes // with the header
	fLength     // Content-Length
	fSize       // the whole object
	fRange
	fRangeStart
	fContentRange
	fClient
	fAgent
	fViewer
	fSession
	fCMCD
	fCache
	fLookup // the cache was looked in, so it was a miss unless fCache says otherwise
	fCacheControl
	fUncacheable
	fKind
	fLive
	fLocation
	fIsEdge
	fSampleRate
	fEvent  // the lines are events in sessions, not requests
	fNumber // is a whole number that helps to tell a layout, and has no other use
	// These are what a manifest said, in mproxy's own log.
	fTitle
	fFile
	fPosition
	fStep
	fTrack
	fDuration
	// These are what rules did, in mproxy's own log.
	fAsked
	fPart
	fForPeer
	fieldCount
)

// spellings lists the names of each field in every format, the best first. Case and
// punctuation do not count. The first is the one that a mapping uses.
var spellings = [fieldCount]string{
	fTime: "time msec time_iso8601 time_local timestamp ts @timestamp datetime EdgeStartTimestamp reqTimeSec start_time StartUTC " +
		"TimeGenerated request_datetime event_time event_timestamp unixtime time_micros ReceivedTime started_at created_at",
	fMillis:  "time_ms timestamp(ms)",
	fEndTime: "end_time EdgeEndTimestamp",
	fDate:    "date log_date",
	fRequest: "request request_line",
	fMethod: "method request_method cs-method ClientRequestMethod reqMethod httpMethod httpRequest.requestMethod http.request.method cqhm verb request_verb " +
		"req.method http.method",
	fURL: "url request_uri uri cs-uri ClientRequestURI requestUrl httpRequest.requestUrl url.full url.original http.url cquuc " +
		"x_envoy_original_path PathAndQuery req.url",
	fPath:  "path cs-uri-stem ClientRequestPath reqPath RequestPath url.path uri_path request_uri_base",
	fID:    "id key object obj_id object_id",
	fQuery: "query cs-uri-query queryStr args query_string url.query uri_param request_query_params",
	fHost:  "host x-host-header host_header cs(Host) request.host ClientRequestHost reqHost authority url.domain http_host domainName server_name vhost domain",
	fStatus: "status sc-status status_code EdgeResponseStatus response_status httpStatusCode httpRequest.status http.response.status_code " +
		"response_code DownstreamStatus elb_status_code http_status return_code pssc res.statusCode",
	fBytes: "size body_bytes_sent EdgeResponseBodyBytes response_body_size http.response.body.bytes http.response.body.size DownstreamContentSize bytes b pscl",
	fTotalBytes: "bytes_sent sc-bytes EdgeResponseBytes totalBytes sentBytes responseBytes httpRequest.responseSize http.response.bytes " +
		"response_size response_length bytes_out network.bytes_written",
	fLength:       "content_length_sent sc-content-len rspContentLen sent_http_content_length resp_headers.content-length res.headers.content-length content_length",
	fSize:         "object_size obj_size",
	fRange:        "range http_range cs(Range) request.headers.range",
	fRangeStart:   "range_start sc-range-start",
	fContentRange: "content_range sent_http_content_range resp_headers.content-range responseHeaders.content-range",
	fClient: "client client_ip request.client_ip request.remote_ip remote_addr c-ip cliIP ip request_ip httpRequest.remoteIp remote_ip " +
		"source.ip source.address ClientHost ClientAddr downstream_remote_address chi client.address callerIpAddress req.remoteAddress " +
		"network.client.ip remote x_real_ip x_forwarded_for http_x_forwarded_for",
	fAgent: "user_agent http_user_agent cs(User-Agent) request.headers.user-agent ClientRequestUserAgent request_user_agent " +
		"httpRequest.userAgent user_agent.original uas ua agent req.headers.user-agent",
	fViewer:  "viewer user",
	fSession: "sid session",
	fCMCD:    "cmcd http_cmcd_session request.headers.cmcd-session",
	fCache: "cache tier cache_status upstream_cache_status x-edge-result-type CacheCacheStatus response_state result_type " +
		"httpRequest.cacheHit hit_info crc resp_headers.cache-status resp_headers.x-cache x_cache cache_hit cache_result handling",
	fLookup:       "cache_lookup httpRequest.cacheLookup",
	fCacheControl: "cache_control sent_http_cache_control upstream_http_cache_control resp_headers.cache-control",
	fUncacheable:  "uncacheable",
	fKind:         "kind",
	fLive:         "live",
	fLocation:     "location x-edge-location EdgeColoCode pop",
	fIsEdge:       "is_edge fastly_is_edge isReceivedFromClient",
	fSampleRate:   "sample_rate",
	fEvent:        "x-event",
	fNumber:       "(a-number)",
	fTitle:        "place.title",
	fFile:         "place.file",
	fPosition:     "place.position",
	fStep:         "place.step",
	fTrack:        "place.track",
	fDuration:     "place.ms",
	fAsked:        "asked",
	fPart:         "part",
	fForPeer:      "forpeer",
}

// containers are the keys that some formats put all their fields under.
var containers = []string{"properties.", "_source.", "jsonpayload.", "fields.", "attributes.", "data.", "event.", "message.", "log."}

// endings are what Azure's Log Analytics adds to a name: its type, or its zone.
var endings = []string{"_s", "_d", "_b", " [utc]"}

func (f field) String() string {
	name, _, _ := strings.Cut(spellings[f], " ")
	return name
}

// column is a name in a log, its field, and how good a name it is for that. Lower is better.
type column struct {
	name  string
	field field
	rank  uint16
}

// mappedRank is that of a name which the user gave. Its values are not second-guessed.
const mappedRank = 1

// fieldNames maps plain names to their fields.
type fieldNames map[string]column

var punctuation = strings.NewReplacer(" ", "", "_", "", "-", "", ".", "", "(", "", ")", "", `"`, "")

func plain(name string) string { return punctuation.Replace(strings.ToLower(name)) }

// newFieldNames returns the built-in names and those of a mapping such as
// {"time=when", "url=req.path"}, which come first.
func newFieldNames(mapping []string) (fieldNames, error) {
	v, canonical := fieldNames{}, map[string]field{"bytes": fBytes}
	for f := fNone + 1; f < fieldCount; f++ {
		for rank, name := range strings.Fields(spellings[f]) {
			v[plain(name)] = column{field: f, rank: uint16(mappedRank + 1 + rank)}
		}
		if f < fEvent {
			canonical[f.String()] = f
		}
	}
	canonical["id"] = fURL
	for _, pair := range mapping {
		name, key, _ := strings.Cut(strings.ToLower(pair), "=")
		f, known := canonical[strings.TrimSpace(name)]
		if !known || plain(key) == "" {
			return nil, fmt.Errorf("%q is not FIELD=KEY, where FIELD is one of %s", pair, strings.Join(slices.Sorted(maps.Keys(canonical)), ", "))
		}
		v[plain(key)] = column{field: f, rank: mappedRank}
	}
	return v, nil
}

func (v fieldNames) column(name string) column {
	c, known := v[plain(name)]
	for _, container := range containers {
		if inner, ok := strings.CutPrefix(strings.ToLower(name), container); ok && !known {
			c, known = v[plain(inner)]
		}
	}
	for _, ending := range endings {
		if inner, ok := strings.CutSuffix(strings.ToLower(name), ending); ok && !known && len(inner) > len("request") {
			c, known = v[plain(inner)]
		}
	}
	c.name = strings.TrimSpace(name)
	return c
}

func (v fieldNames) columns(names []string) []column {
	columns := make([]column, len(names))
	for i, name := range names {
		columns[i] = v.column(name)
	}
	return columns
}

// needed are what a request cannot do without: one field of each list.
var needed = [...][]field{{fTime, fMillis, fEndTime, fDate}, {fURL, fRequest, fPath, fID}, {fBytes, fTotalBytes, fLength, fSize}}

// missing returns the needed fields that some columns lack.
func missing(columns []column) (lacked []field) {
	for _, either := range needed {
		if !slices.ContainsFunc(columns, func(c column) bool { return slices.Contains(either, c.field) }) {
			lacked = append(lacked, either[0])
		}
	}
	return lacked
}

// fields holds a line's values. A missing one is empty.
type fields [fieldCount]string

// isOurs reports whether they are from a line of mproxy's own log.
func (f *fields) isOurs() bool { return f[fKind] != "" && f[fViewer] != "" && f[fCache] != "" }

// row gathers the values of a line. Of several for one field, that with the best name counts.
type row struct {
	fields
	ranks [fieldCount]uint16
	// spy, if set, hears of every column and its value.
	spy func(c column, value string)
}

func (r *row) set(c *column, value string) {
	if r.spy != nil {
		r.spy(*c, value)
	}
	if value != "" && value != "-" && (r.ranks[c.field] == 0 || c.rank < r.ranks[c.field]) {
		r.fields[c.field], r.ranks[c.field] = value, c.rank
	}
}
