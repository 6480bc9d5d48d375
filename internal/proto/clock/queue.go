package clock

// queue is a binary heap of timers, the one due first on top.
type queue []*Timer

func (t *Timer) before(other *Timer) bool {
	if order := t.due.Compare(other.due); order != 0 {
		return order < 0
	}
	return t.serial < other.serial
}

func (q *queue) push(t *Timer) {
	*q = append(*q, t)
	q.settle(t, len(*q)-1)
}

func (q *queue) remove(t *Timer) {
	end := len(*q) - 1
	last := (*q)[end]
	(*q)[end] = nil
	*q = (*q)[:end]
	if last != t {
		q.settle(last, t.index)
	}
	t.index = -1
}

// settle puts t into the hole at i, moving the hole up or down to where t belongs.
func (q queue) settle(t *Timer, i int) {
	for i > 0 && t.before(q[(i-1)/2]) {
		i = q.fill(i, (i-1)/2)
	}
	for child := 2*i + 1; child < len(q); child = 2*i + 1 {
		if child+1 < len(q) && q[child+1].before(q[child]) {
			child++
		}
		if !q[child].before(t) {
			break
		}
		i = q.fill(i, child)
	}
	q[i], t.index = t, i
}

func (q queue) fill(hole, from int) int {
	q[hole] = q[from]
	q[hole].index = hole
	return from
}
