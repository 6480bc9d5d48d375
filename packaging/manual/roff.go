package main

import (
	"fmt"
	"strings"
)

func (c command) roff() string {
	var b strings.Builder
	fmt.Fprintf(&b, ".SS meshd %s\n", escape(strings.Join(c.path, " ")))
	b.WriteString(verbatim(c.sections["Usage"]))
	b.WriteString(prose(c.description))
	for line := range strings.Lines(c.sections["Flags"] + c.sections["Global Flags"]) {
		flag, meaning, _ := strings.Cut(strings.TrimSpace(line), "  ")
		switch {
		case flag == "" || strings.HasSuffix(flag, "--help"):
		case strings.HasPrefix(flag, "-"):
			fmt.Fprintf(&b, ".TP\n.B %s\n%s\n", escape(flag), escape(strings.TrimSpace(meaning)))
		default: // the last one's meaning goes on
			b.WriteString(escape(strings.TrimSpace(line)) + "\n")
		}
	}
	if examples := c.sections["Examples"]; examples != "" {
		b.WriteString(".PP\nFor example:\n" + verbatim(examples))
	}
	return b.String()
}

// prose sets paragraphs. One with an indented line keeps its layout.
func prose(text string) string {
	var b strings.Builder
	for paragraph := range strings.SplitSeq(strings.Trim(text, "\n"), "\n\n") {
		if strings.Contains("\n"+paragraph, "\n ") {
			b.WriteString(verbatim(paragraph))
		} else {
			b.WriteString(".PP\n" + escape(paragraph) + "\n")
		}
	}
	return b.String()
}

func verbatim(text string) string {
	return ".PP\n.EX\n" + escape(strings.Trim(text, "\n")) + "\n.EE\n"
}

var specials = strings.NewReplacer(`\`, `\e`, "-", `\-`, "'", `\(aq`, `"`, `\(dq`, "`", `\(ga`, "\n.", "\n\\&.")

// escape makes text print as it is, so that a command can be pasted from the page.
func escape(text string) string { return specials.Replace("\n" + text)[1:] }
