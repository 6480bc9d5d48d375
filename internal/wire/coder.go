package wire

import (
	"encoding/binary"
	"net/netip"
	"time"
)

// A coder either writes fields or reads them, so that each layout is spelled
// out once and its two directions cannot drift apart. Reading copies: no
// message keeps a reference to its frame.
type coder struct {
	buf     []byte // what was written, or what is left to read
	reading bool
	err     error
}

func (c *coder) fail(err error) {
	if c.err == nil {
		c.err = err
	}
	c.buf = nil
}

func (c *coder) require(ok bool) {
	if c.reading && !ok {
		c.fail(ErrMalformed)
	}
}

func (c *coder) fixed(field []byte) {
	switch {
	case !c.reading:
		c.buf = append(c.buf, field...)
	case len(c.buf) < len(field):
		c.fail(ErrMalformed)
	default:
		c.buf = c.buf[copy(field, c.buf):]
	}
}

// trailing reports whether to code a field that older nodes leave out: if it is there to read, or has a value to write.
func (c *coder) trailing(set bool) bool {
	if c.reading {
		return len(c.buf) > 0
	}
	return set
}

type unsigned interface {
	~uint8 | ~uint16 | ~uint32 | ~uint64
}

func number[T unsigned](c *coder, v *T, size int) {
	var b [8]byte
	binary.BigEndian.PutUint64(b[:], uint64(*v))
	c.fixed(b[8-size:])
	if c.reading {
		*v = T(binary.BigEndian.Uint64(b[:]))
	}
}

func u8[T ~uint8](c *coder, v *T)   { number(c, v, 1) }
func u16[T ~uint16](c *coder, v *T) { number(c, v, 2) }
func u32[T ~uint32](c *coder, v *T) { number(c, v, 4) }
func u64[T ~uint64](c *coder, v *T) { number(c, v, 8) }

// flags packs up to eight booleans into a byte, the first into the lowest bit.
// Bits beyond them are sent as zero and ignored.
func (c *coder) flags(bits ...*bool) {
	var b uint8
	for i, bit := range bits {
		if *bit {
			b |= 1 << i
		}
	}
	u8(c, &b)
	if c.reading {
		for i, bit := range bits {
			*bit = b&(1<<i) != 0
		}
	}
}

// millis codes a duration of up to 65 s, rounded up.
func (c *coder) millis(d *time.Duration) {
	ms := uint16((min(max(*d, 0), 0xffff*time.Millisecond) + time.Millisecond - 1) / time.Millisecond)
	u16(c, &ms)
	if c.reading {
		*d = time.Duration(ms) * time.Millisecond
	}
}

// blob codes bytes behind a two-byte length.
func (c *coder) blob(b *[]byte) {
	size := uint16(len(*b))
	u16(c, &size)
	c.require(int(size) <= len(c.buf))
	if c.reading && c.err == nil && size > 0 {
		*b = make([]byte, size)
	}
	c.fixed(*b)
}

// addr codes an IP address behind its length: 4, 16, or 0 for none.
func (c *coder) addr(a *netip.Addr) {
	var room [16]byte
	size := uint8(copy(room[:], a.AsSlice()))
	u8(c, &size)
	if size != 0 && size != 4 && size != 16 {
		c.fail(ErrMalformed)
		return
	}
	c.fixed(room[:size])
	if c.reading {
		*a, _ = netip.AddrFromSlice(room[:size])
		c.require(!a.Is4In6())
	}
}

func (c *coder) prefix(p *netip.Prefix) {
	addr, bits := p.Addr(), uint8(p.Bits())
	c.addr(&addr)
	u8(c, &bits)
	if c.reading {
		*p = netip.PrefixFrom(addr, int(bits))
		c.require(p.IsValid() && p.Masked() == *p)
	}
}

type codable[T any] interface {
	*T
	code(*coder)
}

// list codes up to limit items behind a one-byte count.
func list[T any, P codable[T]](c *coder, items *[]T, limit int) {
	listOf(c, items, limit, func(item *T) { P(item).code(c) })
}

func listOf[T any](c *coder, items *[]T, limit int, each func(*T)) {
	count := uint8(len(*items))
	u8(c, &count)
	c.require(int(count) <= limit)
	if c.reading && c.err == nil && count > 0 {
		*items = make([]T, count)
	}
	for i := range *items {
		each(&(*items)[i])
	}
}

// optional codes a value behind a byte that says whether it is there.
func optional[T any, P codable[T]](c *coder, value **T) {
	present := *value != nil
	c.flags(&present)
	if c.reading && present {
		*value = new(T)
	}
	if present {
		P(*value).code(c)
	}
}
