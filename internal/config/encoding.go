package config

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"io"
	"os"
	"strings"
	"unicode"
	"unicode/utf16"
)

const (
	maxFileSize   = 1 << 20
	byteOrderMark = "\ufeff"
)

// readFile reads a small file. It may be a pipe, so its size is not known beforehand.
func readFile(path string) ([]byte, error) {
	file, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer file.Close()
	if info, err := file.Stat(); err == nil && info.IsDir() {
		return nil, fmt.Errorf("%s is a directory; name a file", path)
	}
	data, err := io.ReadAll(io.LimitReader(file, maxFileSize+1))
	if len(data) > maxFileSize {
		return nil, fmt.Errorf("%s is larger than %d MiB; is it the right file?", path, maxFileSize>>20)
	}
	return data, err
}

// decodeText is normalise for a file that has to be text.
func decodeText(file string, data []byte) (string, error) {
	text := normalise(data)
	if before, _, found := strings.Cut(text, "\x00"); found {
		return "", fmt.Errorf("%s: this is not text in UTF-8 or UTF-16, or it mixes the two; save it as UTF-8",
			place{file, 1 + strings.Count(before, "\n")})
	}
	return text, nil
}

var lineEndings = strings.NewReplacer("\r\n", "\n", "\r", "\n")

// normalise undoes an editor's choice of UTF-16, byte-order mark and line
// ending. Other bytes stay as they are. Mesh keys pass through here, so a
// change can split a mesh.
func normalise(data []byte) string {
	text := string(data)
	if len(data)%2 != 0 { // a Unix tool may have ended UTF-16 with a one-byte newline
		data = bytes.TrimSuffix(data, []byte("\n"))
	}
	if order := utf16Order(data); order != nil {
		units := make([]uint16, len(data)/2)
		for i := range units {
			units[i] = order.Uint16(data[2*i:])
		}
		text = string(utf16.Decode(units))
	}
	return lineEndings.Replace(strings.TrimPrefix(text, byteOrderMark))
}

// utf16Order returns nil unless data is UTF-16. Without a mark, that shows in
// the zero halves of its ASCII characters.
func utf16Order(data []byte) binary.ByteOrder {
	var zeros [2]int
	for i, b := range data {
		if b == 0 {
			zeros[i%2]++
		}
	}
	switch quarter := len(data) / 2 / 4; {
	case len(data)%2 != 0:
		return nil
	case bytes.HasPrefix(data, []byte{0xff, 0xfe}):
		return binary.LittleEndian
	case bytes.HasPrefix(data, []byte{0xfe, 0xff}):
		return binary.BigEndian
	case zeros[1] > max(zeros[0], quarter):
		return binary.LittleEndian
	case zeros[0] > max(zeros[1], quarter):
		return binary.BigEndian
	}
	return nil
}

// isBlank includes the no-break and zero-width spaces that come with text pasted from a web page.
func isBlank(r rune) bool {
	zeroWidth := r == '\u200b' || r == '\u2060' || r == '\ufeff'
	return unicode.IsSpace(r) || zeroWidth
}

func trim(s string) string { return strings.TrimFunc(s, isBlank) }

// fold gives the form in which names are compared.
func fold(name string) string { return strings.ToLower(trim(name)) }
