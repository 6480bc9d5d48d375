package config

import (
	"bytes"
	"math"
	"regexp"
	"strings"
	"unicode/utf8"
)

// A node answers any stranger's greeting with a tag that depends on the mesh key,
// so guesses can be tried offline, as fast as the stranger can hash.

const (
	// WeakMeshKey is the warning for a Config whose HasWeakMeshKey is true.
	WeakMeshKey = "the mesh key is short or looks like words or a pattern, and anyone in range can try guesses at it offline"
	// WeakMeshKeyFix says how to replace a weak key.
	WeakMeshKeyFix = "make a new one with `" + meshKeyCommand + "`, put it in every node's mesh_key_file, and restart them"

	meshKeyCommand = "head -c 32 /dev/urandom | base64"

	// strongBits is the least estimate that passes. A random key of 128 bits is estimated somewhat below that.
	strongBits = 80
	// shortestStrongText is 128 bits in base64.
	shortestStrongText = 22
	// proseBits is what one character of a word or a sentence is worth.
	proseBits = 1.3
	// neighbours are the orders in which people run through characters.
	neighbours = "01234567890 abcdefghijklmnopqrstuvwxyz qwertyuiop asdfghjkl zxcvbnm"
)

// HasWeakMeshKey reports whether the mesh is closed by a key that could be guessed. It judges
// only by looks: it cannot know a published key, or the hash of a word, from a random one.
func (c *Config) HasWeakMeshKey() bool {
	key := c.Node.MeshKey
	if len(key) == 0 {
		return false
	}
	short := utf8.Valid(key) && len(key) < shortestStrongText
	return short || estimateBits(key) < strongBits
}

// estimateBits adds up what each byte of a key costs to guess, given those before it.
func estimateBits(key []byte) (bits float64) {
	const longestJudged = 1024 // bounds the search for repetitions
	prose := isProse(key)
	key = key[:min(len(key), longestJudged)]
	each := math.Log2(alphabetSize(key))
	inWord := markWords(key)
	for i, b := range key {
		switch {
		case repeats(key, i), prose && !utf8.RuneStart(b):
		case follows(key, i):
			bits += 0.5
		case prose || inWord[i]:
			bits += proseBits
		default:
			bits += each
		}
	}
	return bits
}

// isProse reports whether a key is text with a space, or with a letter that no encoding of random bytes uses.
func isProse(key []byte) bool {
	return utf8.Valid(key) && bytes.ContainsFunc(key, func(r rune) bool { return r == ' ' || r >= utf8.RuneSelf })
}

var (
	decimal     = regexp.MustCompile(`^[0-9\s:-]*$`)
	hexadecimal = regexp.MustCompile(`^[[:xdigit:]\s:-]*$`)
	// wordShape is letters in the cases that words have: lower, Capitalised or UPPER. It takes in a separator on either side.
	wordShape = regexp.MustCompile(`[-_.,]?([A-Z]?[a-z]{3,}|[A-Z]{4,})[-_.,]?`)
)

func alphabetSize(key []byte) float64 {
	switch {
	case !utf8.Valid(key):
		return 256
	case decimal.Match(key):
		return 10
	case hexadecimal.Match(key):
		return 16
	}
	return 64
}

// markWords says which bytes of a key are in something that could be a word: letters with enough vowels.
func markWords(key []byte) []bool {
	marked := make([]bool, len(key))
	if hexadecimal.Match(key) {
		return marked
	}
	for _, at := range wordShape.FindAllSubmatchIndex(key, -1) {
		letters, vowels := bytes.ToLower(key[at[2]:at[3]]), 0
		for _, letter := range letters {
			if strings.IndexByte("aeiouy", letter) >= 0 {
				vowels++
			}
		}
		for i := at[0]; i < at[1] && 5*vowels >= len(letters); i++ {
			marked[i] = true
		}
	}
	return marked
}

// repeats reports whether the four bytes that end at i have come before.
func repeats(key []byte, i int) bool {
	return i >= 4 && bytes.Contains(key[:i], key[i-3:i+1])
}

// follows reports whether the three bytes that end at i run along the alphabet, the digits or a keyboard.
func follows(key []byte, i int) bool {
	return i >= 2 && strings.Contains(neighbours, strings.ToLower(string(key[i-2:i+1])))
}
