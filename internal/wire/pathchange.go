package wire

// PathChange tells a destination that its source has left a route which did not deliver.
type PathChange struct {
	Failed   Route   // from the source to the destination
	Delivery Percent // of all the packets on it
	Stalled  bool    // some conversation got nothing through
	Blatant  bool    // a fast flow lost everything
	Taken    Path    // what the source tries instead
}

func (p *PathChange) code(c *coder) {
	p.Failed.code(c)
	p.Delivery.code(c)
	c.flags(&p.Stalled, &p.Blatant)
	p.Taken.code(c)
	c.require(len(p.Failed) > 2 && len(p.Taken.Hops) > 0)
}

// Encode returns the bytes for Content.PathChange.
func (p *PathChange) Encode() []byte {
	var c coder
	p.code(&c)
	return c.buf
}

// ParsePathChange reads what Encode wrote.
func ParsePathChange(b []byte) (*PathChange, error) {
	p, c := new(PathChange), coder{buf: b, reading: true}
	if p.code(&c); c.err != nil {
		return nil, c.err
	}
	return p, nil
}
