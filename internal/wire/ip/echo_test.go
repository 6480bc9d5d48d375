package ip_test

import (
	"net/netip"
	"testing"

	"meshd/internal/wire/ip"
)

func TestAPingIsSoundAndIsKnownInAnErrorAboutIt(t *testing.T) {
	const id ip.EchoID = 0x8801_77fe
	for _, pair := range [][2]string{{"10.77.0.1", "192.0.2.1"}, {"fd77::1", "2001:db8::1"}} {
		src, dst := netip.MustParseAddr(pair[0]), netip.MustParseAddr(pair[1])
		p, _ := ip.Parse(ip.Echo(src, dst, id, 2))
		if got, ok := p.Ping(); !ok || got != id || p.TTL != 2 || !p.Routable() || !p.Intact() {
			t.Errorf("the ping to %v is %x", dst, p.Raw)
		}
		if _, ok := p.AnswersPing(); ok {
			t.Errorf("the ping to %v answers itself", dst)
		}
		expired, _ := ip.Parse(p.Error(dst, ip.TimeExceeded))
		if got, ok := expired.AnswersPing(); !ok || got != id {
			t.Errorf("the error from %v answers %x, %v", dst, got, ok)
		}
	}
}
