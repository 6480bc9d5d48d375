package wire

import (
	"encoding/binary"
	"net/netip"
	"reflect"
	"time"

	"github.com/google/go-cmp/cmp"
	"github.com/google/go-cmp/cmp/cmpopts"
	"pgregory.net/rapid"
)

// messages has one generator for each record type. A new message needs a line
// here, and a function only if its fields depend on each other.
var messages = []*rapid.Generator[Message]{
	message[Hello](),
	message[AckWanted](),
	message[Ack](),
	message[Goodbye](),
	message[SelfState](),
	message[Manifest](),
	message[Missing](),
	message[News](),
	message(func(m *Compare) { m.Buckets = append(m.Buckets, 1) }),
	message[Inventory](),
	message[Want](),
	message(func(r *Request) { r.Path.From = present(&r.Origin).Key.ID() }),
	message(func(r *Reply) { leadTo(present(&r.Target), &r.Path, &r.Distance) }),
	message[Fetch](),
	message(func(u *Update) { leadTo(u.Target, &u.Path, &u.Distance) }),
	message[Broken](),
	message[Query](),
	message[Receipt](),
	message[Inquiry](),
	message[Report](),
	message[Found](),
	message[Signal](),
	message[Multicast](),
	message(func(p *Part) { p.Count = 1 + p.Count%MaxParts; p.Index, p.Bytes = p.Index%p.Count, append(p.Bytes, 1) }),
	message[Interest](),
}

var anyMessage = rapid.OneOf(messages...)

func message[T any, P interface {
	*T
	Message
}](fixes ...func(P)) *rapid.Generator[Message] {
	return rapid.Map(arbitrary[T](), func(value T) Message {
		for _, f := range fixes {
			f(&value)
		}
		return P(&value)
	})
}

func present(s **Statement) *Statement {
	if *s == nil {
		*s = new(Statement)
		(*s).Encode()
	}
	return *s
}

// leadTo makes a path and a distance fit their target. Without one they are not sent.
func leadTo(target *Statement, path *Path, distance *Distance) {
	if target == nil {
		*path, *distance = Path{}, Distance{}
		return
	}
	end := &path.From
	if len(path.Hops) > 0 {
		end = &path.Hops[len(path.Hops)-1].To
	}
	*end, distance.Seq = target.Key.ID(), min(distance.Seq, target.Seq)
}

// arbitrary fills every field by reflection, so a field that its layout
// forgets fails the round trip without anyone having to list it.
func arbitrary[T any]() *rapid.Generator[T] {
	return rapid.Custom(func(t *rapid.T) (value T) {
		f := filler{t: t, serial: rapid.Uint16().Draw(t, "serial")}
		f.fill(reflect.ValueOf(&value).Elem())
		return value
	})
}

type filler struct {
	t      *rapid.T
	serial uint16 // keeps node ids distinct
}

func (f *filler) between(low, high int) int { return rapid.IntRange(low, high).Draw(f.t, "number") }

func (f *filler) addr() netip.Addr {
	size := 4 + 12*f.between(0, 1)
	addr, _ := netip.AddrFromSlice(rapid.SliceOfN(rapid.Byte(), size, size).Draw(f.t, "address"))
	return addr.Unmap()
}

// fill knows the types of which only some values may be sent.
func (f *filler) fill(v reflect.Value) {
	switch p := v.Addr().Interface().(type) {
	case *Percent:
		*p = Percent(f.between(0, int(FullTrust)))
	case *Cost:
		*p = Cost(f.between(int(OneHop), int(Down)))
	case *time.Duration:
		*p = time.Duration(f.between(0, 0xffff)) * time.Millisecond
	case *netip.Addr:
		*p = f.addr()
	case *netip.Prefix:
		addr := f.addr()
		*p = netip.PrefixFrom(addr, f.between(0, addr.BitLen())).Masked()
	case *MeshPrefixes:
		p.IPv4 = netip.PrefixFrom(netip.AddrFrom4([4]byte{10, 77, 1, 2}), f.between(0, 32)).Masked()
		p.IPv6 = netip.PrefixFrom(netip.AddrFrom16([16]byte{0xfd, 0x6d, 15: 1}), f.between(0, 128)).Masked()
	case *NodeID:
		f.fillByKind(v)
		f.serial++
		binary.BigEndian.PutUint16(p[:], f.serial)
	case *Hop:
		f.fillByKind(v)
		p.MTU = max(p.MTU, MinMTU)
	case *Signal:
		f.fillByKind(v)
		withoutPerformance(p.Path)
	case *GroupFlow:
		f.fillByKind(v)
		p.Group = netip.AddrFrom4([4]byte{239, 2, 3, byte(f.between(0, 255))})
	case *GroupPacket:
		f.fillByKind(v)
		p.Number, p.Flood = max(p.Number, uint32(p.Recent)), p.Flood || p.Survey
		p.Encode()
	case *PathChange:
		f.fillByKind(v)
		withoutPerformance(p.Taken)
	case *Hello:
		f.fillByKind(v)
		if len(p.Opinions) > 0 {
			both := min(len(p.Neighbors), len(p.Opinions))
			p.Neighbors, p.Opinions = p.Neighbors[:both], p.Opinions[:both]
		}
	case *Route:
		f.fillSlice(v, 1)
	case *ProbeHeader:
		f.fillByKind(v)
		if p.Route[0] = p.Asker.ID(); p.Trail == 0 {
			p.Hops = 0
		}
	case *Money:
		*p = Money(rapid.Uint32().Draw(f.t, "weight"))
	case *SplitTerms:
		f.fillByKind(v)
		p.Interval = max(p.Interval, 1)
	case *Name:
		*p = CleanName(rapid.String().Draw(f.t, "name"))
	case *Release:
		*p = CleanRelease(rapid.String().Draw(f.t, "version"))
	case *Details:
		f.fillByKind(v)
		for i, addr := range p.Groups {
			raw := addr.AsSlice()
			if raw[0] = 0xff; addr.Is4() {
				raw[0] = 239
			}
			p.Groups[i], _ = netip.AddrFromSlice(raw)
		}
	case *Hearsay:
		f.fillByKind(v)
		p.Silent *= 1000
	case *Record:
		f.fillByKind(v)
		s := present(&p.Statement)
		if s.Ask = nil; s.Details == nil {
			s.Details = new(Details)
		}
		s.Encode()
	case *Statement:
		f.fillByKind(v)
		p.Encode()
	default:
		f.fillByKind(v)
	}
}

// withoutPerformance is for the paths of messages that do not carry it.
func withoutPerformance(p Path) {
	for i := range p.Hops {
		p.Hops[i].Performance = Performance{}
	}
}

func (f *filler) fillByKind(v reflect.Value) {
	switch {
	case v.Kind() == reflect.Bool:
		v.SetBool(f.between(0, 1) == 1)
	case v.CanUint():
		v.SetUint(rapid.Uint64Max(1<<v.Type().Bits()-1).Draw(f.t, "unsigned"))
	case v.Kind() == reflect.Struct:
		for i := range v.NumField() {
			f.fill(v.Field(i))
		}
	case v.Kind() == reflect.Array:
		for i := range v.Len() {
			f.fill(v.Index(i))
		}
	case v.Kind() == reflect.Slice:
		f.fillSlice(v, 0)
	case v.Kind() == reflect.Pointer:
		if f.between(0, 3) > 0 {
			v.Set(reflect.New(v.Type().Elem()))
			f.fill(v.Elem())
		}
	default:
		f.t.Fatalf("no way to make up a %v; add a case to fill", v.Type())
	}
}

func (f *filler) fillSlice(v reflect.Value, least int) {
	size := f.between(least, 4)
	v.Set(reflect.MakeSlice(v.Type(), size, size))
	for i := range size {
		f.fill(v.Index(i))
	}
}

// A tester is a test, a fuzz target or a property.
type tester interface {
	Helper()
	Fatalf(format string, args ...any)
}

func wantSame[T any](t tester, got, want T) {
	t.Helper()
	options := cmp.Options{cmpopts.EquateEmpty(), cmpopts.EquateComparable(netip.Addr{}, netip.Prefix{}), cmp.AllowUnexported(Data{})}
	if !reflect.DeepEqual(got, want) && !cmp.Equal(got, want, options) {
		t.Fatalf("(-want +got):\n%s", cmp.Diff(want, got, options))
	}
}

// wantMessages checks that records hold exactly these messages.
func wantMessages(t tester, records []byte, want ...Message) {
	t.Helper()
	got, err := ParseMessages(records)
	if err != nil {
		t.Fatalf("%x: %v", records, err)
	}
	wantSame(t, got, want)
}

func encode(list ...Message) (records []byte) {
	for _, m := range list {
		records = AppendMessage(records, m)
	}
	return records
}

func rawRecord(t RecordType, value ...byte) []byte {
	return append(binary.BigEndian.AppendUint16([]byte{byte(t)}, uint16(len(value))), value...)
}

var someBytes = rapid.SliceOfN(rapid.Byte(), 0, 40)

func node(n int) NodeID { return NodeID{0: 0xaa, 9: byte(n)} }

// through returns a path over clean links.
func through(nodes ...int) Path {
	path := Path{From: node(nodes[0])}
	for _, n := range nodes[1:] {
		clean := Rating{Cost: OneHop, Trust: FullTrust}
		path.Hops = append(path.Hops, Hop{To: node(n), Out: clean, Back: clean, MTU: 1500})
	}
	return path
}

func chain(hops int) Path {
	nodes := make([]int, hops+1)
	for i := range nodes {
		nodes[i] = i
	}
	return through(nodes...)
}
