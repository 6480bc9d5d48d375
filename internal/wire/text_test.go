package wire

import (
	"encoding"
	"testing"
)

type textual interface {
	encoding.TextMarshaler
	encoding.TextUnmarshaler
}

func TestNamesAreReadAsTheyAreWritten(t *testing.T) {
	for _, c := range []struct {
		got, want textual
		text      string
		wrong     []string
	}{
		{new(NodeID), &NodeID{0: 0xab, 9: 1}, "ab000000000000000001", []string{"", "ab", "ab00000000000000000102", "zz000000000000000001"}},
		{new(MAC), &MAC{0: 2, 5: 0xab}, "02:00:00:00:00:ab", []string{"", "02:00:00:00:00", "02:00:00:00:00:00:00:ab"}},
	} {
		text, err := c.want.MarshalText()
		if err != nil || string(text) != c.text {
			t.Errorf("written as %q with error %v, want %q", text, err, c.text)
		}
		if err := c.got.UnmarshalText(text); err != nil {
			t.Error(err)
		}
		for _, wrong := range c.wrong {
			if c.got.UnmarshalText([]byte(wrong)) == nil {
				t.Errorf("%q was read as a %T", wrong, c.got)
			}
		}
		wantSame(t, c.got, c.want)
	}
}
