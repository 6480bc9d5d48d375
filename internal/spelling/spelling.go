// Package spelling finds what a mistyped word was meant to be.
package spelling

import "strings"

// Closest returns the candidate that word could be a slip for, or a longer or
// shorter form of. It returns "" if there is none.
func Closest(word string, candidates []string) string {
	best, least := "", 0
	for _, candidate := range candidates {
		if len(word) > 3*len(candidate) {
			continue
		}
		d := Distance(word, candidate)
		related := min(len(word), len(candidate)) >= 3 && (strings.Contains(word, candidate) || strings.Contains(candidate, word))
		similar := related || d <= (len(candidate)+1)/3
		if similar && (best == "" || d < least) {
			best, least = candidate, d
		}
	}
	return best
}

// Distance counts the insertions, deletions, replacements and swaps that turn a into b.
func Distance(a, b string) int {
	older, old, row := make([]int, len(b)+1), make([]int, len(b)+1), make([]int, len(b)+1)
	for j := range row {
		row[j] = j
	}
	for i := range len(a) {
		older, old, row = old, row, older
		row[0] = i + 1
		for j := range len(b) {
			replace := old[j]
			if a[i] != b[j] {
				replace++
			}
			row[j+1] = min(replace, old[j+1]+1, row[j]+1)
			if swapped := min(i, j) > 0 && a[i] == b[j-1] && a[i-1] == b[j]; swapped {
				row[j+1] = min(row[j+1], older[j-1]+1)
			}
		}
	}
	return row[len(b)]
}
