package fleet

import (
	"crypto/hmac"
	"crypto/sha256"
	"encoding/hex"
	"encoding/json"

	"github.com/nats-io/nats.go"

	"mproxy/proxy"
)

// These are the kinds of message.
const (
	// A hello is a heartbeat that asks for everyone else's at once.
	kindHello, kindHeartbeat, kindGoodbye = "hello", "heartbeat", "goodbye"
	kindClaims                            = "claims"
	// A purge is in the stream, and a wake says that the stream has grown.
	kindPurge, kindWake = "purge", "wake"
	// These are questions, and each gets an answer.
	kindStatus, kindSnapshot, kindDryRun, kindWarm = "status", "snapshot", "dry-run", "warm"
	kindKin                                        = "kin"
	kindAnswer                                     = "answer"
)

// These end the subjects.
const everyone, purges, roster = "all", "purges", "roster"

func toNode(name string) string { return "node." + hex.EncodeToString([]byte(name)) }

// message is all that passes between nodes through NATS.
type message struct {
	Kind string `json:"kind"`
	// From names the sender, and Started tells its processes apart.
	From    string `json:"from"`
	Started int64  `json:"started"`
	// ID ties an answer to its question or purge.
	ID        string            `json:"id,omitempty"`
	Heartbeat heartbeat         `json:"heartbeat,omitzero"`
	Claims    []proxy.Claim     `json:"claims,omitempty"`
	Purge     *proxy.PurgeOrder `json:"purge,omitempty"`
	Warm      *WarmOrder        `json:"warm,omitempty"`
	Answer    answer            `json:"answer,omitzero"`
}

// sealer proves and checks messages with the fleet's secret.
type sealer struct {
	secret []byte
	// id keeps fleets with different secrets apart, and does not give the secret away.
	id string
}

func newSealer(secret string) sealer {
	s := sealer{secret: []byte(secret)}
	s.id = hex.EncodeToString(s.proof("fleet", nil)[:8])
	return s
}

func (s sealer) subject(end string) string { return "mproxy." + s.id + "." + end }

func (s sealer) proof(subject string, text []byte) []byte {
	mac := hmac.New(sha256.New, s.secret)
	mac.Write([]byte("nats " + subject + "\n"))
	mac.Write(text)
	return mac.Sum(nil)
}

// seal returns a message's proof and then its JSON.
func (s sealer) seal(subject string, m *message) ([]byte, error) {
	text, err := json.Marshal(m)
	return append(s.proof(subject, text), text...), err
}

// open undoes seal. It reports false if the message is not this fleet's.
func (s sealer) open(subject string, data []byte) (m message, ok bool) {
	if len(data) < sha256.Size || !hmac.Equal(data[:sha256.Size], s.proof(subject, data[sha256.Size:])) {
		return m, false
	}
	ok = json.Unmarshal(data[sha256.Size:], &m) == nil
	return m, ok
}

// envelope returns a message from this node, ready to be sent.
func (f *Fleet) envelope(to string, m message) (*nats.Msg, error) {
	m.From, m.Started = f.opts.Name, f.started
	data, err := f.sealer.seal(f.sealer.subject(to), &m)
	return &nats.Msg{Subject: f.sealer.subject(to), Data: data}, err
}

// publish sends a message over core NATS. The link may be nil.
func (f *Fleet) publish(l *link, to string, m message) error {
	if l == nil {
		return errNoNATS
	}
	msg, err := f.envelope(to, m)
	if err != nil {
		return err
	}
	return l.PublishMsg(msg)
}

// send is publish for a message whose loss is made up for by the next, or by its receiver's timeout.
func (f *Fleet) send(to string, m message) { _ = f.publish(f.connected(), to, m) }

// receive acts on messages until the node leaves.
func (f *Fleet) receive(inbox <-chan *nats.Msg) {
	busy := make(chan struct{}, maxAnswering)
	for {
		var msg *nats.Msg
		select {
		case msg = <-inbox:
		case <-f.ctx.Done():
			return
		}
		switch m, ok := f.sealer.open(msg.Subject, msg.Data); {
		case !ok:
		case m.Kind == kindHello, m.Kind == kindHeartbeat, m.Kind == kindGoodbye:
			f.hear(&m)
		case m.From == f.opts.Name:
		case m.Kind == kindClaims:
			f.proxy.AddClaims(m.Claims)
		case m.Kind == kindWake:
			f.wakeUp()
		case m.Kind == kindAnswer:
			f.noteAnswer(m.ID, m.From, m.Answer)
		default:
			select {
			case busy <- struct{}{}:
				f.running.Go(func() {
					f.reply(&m, f.answer(f.ctx, &m))
					<-busy
				})
			default:
				f.reply(&m, answer{Error: "it is busy with too many of the fleet's requests"})
			}
		}
	}
}
