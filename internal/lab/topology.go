package lab

// Link says that two nodes, given by number, are in range of each other.
type Link struct{ A, B int }

// Path links each of the nodes to the next.
func Path(nodes ...int) []Link {
	var links []Link
	for i := 1; i < len(nodes); i++ {
		links = append(links, Link{nodes[i-1], nodes[i]})
	}
	return links
}

// Line is a chain of that many nodes, numbered from 0.
func Line(nodes int) []Link { return Path(span(0, nodes)...) }

// Ring joins node 0 to node short by two ways, of short and of long hops.
// Ring(3, 4) is 0-1-2-3 and 0-4-5-6-3.
func Ring(short, long int) []Link {
	detour := append([]int{0}, span(short+1, short+long)...)
	return append(Line(short+1), Path(append(detour, short)...)...)
}

// Grid links nodes, numbered row by row, to those beside, above and below.
func Grid(columns, rows int) []Link {
	var links []Link
	for n := range columns * rows {
		if n%columns > 0 {
			links = append(links, Link{n - 1, n})
		}
		if n >= columns {
			links = append(links, Link{n - columns, n})
		}
	}
	return links
}

func span(first, end int) []int {
	var numbers []int
	for n := first; n < end; n++ {
		numbers = append(numbers, n)
	}
	return numbers
}
