package config

import (
	"encoding/binary"
	"strings"
	"testing"
	"unicode/utf16"
)

func inUTF16(order binary.AppendByteOrder, mark string) func(string) string {
	return func(text string) string {
		var data []byte
		for _, unit := range utf16.Encode([]rune(mark + strings.ReplaceAll(text, "\n", "\r\n"))) {
			data = order.AppendUint16(data, unit)
		}
		return string(data)
	}
}

func replacing(pairs ...string) func(string) string { return strings.NewReplacer(pairs...).Replace }

var editors = map[string]func(string) string{
	"CRLF":              replacing("\n", "\r\n"),
	"CR":                replacing("\n", "\r"),
	"BOM":               func(text string) string { return byteOrderMark + text },
	"no final newline":  func(text string) string { return strings.TrimSuffix(text, "\n") },
	"UTF-16LE":          inUTF16(binary.LittleEndian, byteOrderMark),
	"UTF-16BE":          inUTF16(binary.BigEndian, byteOrderMark),
	"UTF-16 and an LF":  func(text string) string { return inUTF16(binary.LittleEndian, byteOrderMark)(text) + "\n" },
	"unmarked UTF-16LE": inUTF16(binary.LittleEndian, ""),
	"unmarked UTF-16BE": inUTF16(binary.BigEndian, ""),
}

func TestEditorsMakeNoDifference(t *testing.T) {
	for name, save := range editors {
		t.Run(name, func(t *testing.T) {
			enter(t)
			write(t, "Mesh.key", save("première ligne\nsecond line\n"))
			want := everyKeyConfig()
			want.Node.MeshKey = []byte("première ligne\nsecond line")
			same(t, load(t, file(t, save(everyKey))), want)
			same(t, load(t, file(t, save(""))), Default())
			refused(t, file(t, save("# née 😀\n\nmonitor = 1\n")), "meshd.toml:3: monitor is 1; it must be true or false")
		})
	}
}

func TestTypingMakesNoDifference(t *testing.T) {
	for name, retype := range map[string]func(string) string{
		"stray spaces":      replacing("\n", " \t\n  ", " = ", "\t=   ", "[trust]", "[ trust ]"),
		"no-break spaces":   replacing(" ", "\u00a0", "\n", "\u202f\n\u200b"),
		"a mark midway":     replacing("[trust]", byteOrderMark+"[trust]"),
		"spaces in keys":    replacing("monitor", `" monitor "`, "[trust]", "['trust\u00a0']"),
		"spaces in strings": replacing(`= "`, `= " `, "\"\n", "\u00a0\"\n", `["`, `["  `),
		"other strings":     replacing(`"debug"`, `"""`+"\ndebug\n"+`"""`, `"wlan0"`, `'''wlan0'''`, `"10m"`, `"1\u0030m"`),
		"a code page":       replacing("A gateway", "caf\xe9 \x93roof\x94 \x1b", "the first", "\xff\" ["),
		"letter case": replacing("log_level", "Log_Level", "[trust]", "[TRUST]", "debug", "DEBUG",
			"false", "False", "fd09::a", "FD09::A", "500ms", "500MS"),
	} {
		t.Run(name, func(t *testing.T) {
			enter(t)
			write(t, "Mesh.key", "\t"+strings.ReplaceAll(secret, " ", "\u00a0")+" \u200b\n\n")
			same(t, load(t, file(t, retype(everyKey))), everyKeyConfig())
		})
	}
}

func TestStringsAreLeftAlone(t *testing.T) {
	enter(t)
	const name = "TRUE #[\"\u00a0“x”.key"
	write(t, name, secret)
	for _, written := range []string{"'" + name + "'", `"` + strings.ReplaceAll(name, `"`, `\"`) + `"`, `"""` + name + `"""`} {
		if got := load(t, file(t, "mesh_key_file = "+written+" # it's\nmonitor = true")).MeshKeyFile; got != name {
			t.Errorf("%s gives %q", written, got)
		}
	}
}

func TestMixedEncodingsAreRefused(t *testing.T) {
	enter(t)
	appended := everyKey + inUTF16(binary.LittleEndian, "")("# more\n")
	refused(t, file(t, appended), "meshd.toml:42: this is not text in UTF-8 or UTF-16, or it mixes the two; save it as UTF-8")
}
