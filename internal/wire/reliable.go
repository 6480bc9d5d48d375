package wire

// ReliableTerms make a request one of RAS's.
type ReliableTerms struct {
	MinFactor Factor // r_min
	MaxNext   uint8  // MAX_NH; zero for no limit
	Backups   uint8  // BACKUP_PATHS
}

func (t *ReliableTerms) code(c *coder) {
	u8(c, &t.MinFactor)
	u8(c, &t.MaxNext)
	u8(c, &t.Backups)
}
