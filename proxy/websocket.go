package proxy

// relayWebSocket passes a handshake to the origin. If that agrees, it returns only when the tunnel has ended.
func (p *Proxy) relayWebSocket(x *exchange) {
	src, far, err := p.filler.Upgrade(&x.Request)
	if err != nil {
		x.fail(err)
		return
	}
	x.localCookies(&src)
	if far == nil {
		p.reply(x, &src)
		return
	}
	defer src.Close()
	x.fields = append(x.fields[:0], src.Fields...)
	x.finishFields(src.Kind, src.Status, "BYPASS")
	x.result = result{status: src.Status, size: -1, tier: TierOrigin, private: true, wait: p.opts.Now().Sub(x.start)}
	x.result.sent = x.upgrade.Tunnel(x.fields, far)
	p.count.bytes[TierOrigin].Add(x.result.sent)
}
