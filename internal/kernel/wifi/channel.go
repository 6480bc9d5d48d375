package wifi

// MHz is the centre frequency of a channel.
type MHz uint32

// Channel numbers a channel of the 2.4 or the 5 GHz band. Zero is none.
type Channel int

// Channel n is n spacings above its band's base.
const (
	spacing   MHz = 5
	base2GHz  MHz = 2407
	base5GHz  MHz = 5000
	last2GHz      = Channel(13) // channel 14 is off the grid, and has only 802.11b
	first5GHz     = Channel(32)
	last5GHz      = Channel(177)
)

// Frequency returns the channel's centre.
func (c Channel) Frequency() MHz {
	if c <= last2GHz {
		return base2GHz + spacing*MHz(c)
	}
	return base5GHz + spacing*MHz(c)
}

// Channel returns the channel at f, or zero if f is in neither band.
func (f MHz) Channel() Channel {
	switch {
	case f > base2GHz && f <= last2GHz.Frequency():
		return Channel((f - base2GHz) / spacing)
	case f >= first5GHz.Frequency() && f <= last5GHz.Frequency():
		return Channel((f - base5GHz) / spacing)
	}
	return 0
}
