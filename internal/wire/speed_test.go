package wire

import (
	"math"
	"testing"
	"time"

	"pgregory.net/rapid"
)

func TestTheScaleHasItsDocumentedSteps(t *testing.T) {
	for bits, want := range map[float64]Speed{
		0: 0, -1: 0, math.NaN(): 0, 1: 1, 10e3: 1, 1e6: 81, 2e6: 93, 100e6: 161, 1e9: 201, 100e9: 255, math.Inf(1): 255,
	} {
		if got := SpeedOf(bits); got != want {
			t.Errorf("%g bit/s is step %d, want %d", bits, got, want)
		}
	}
	for d, want := range map[time.Duration]Delay{0: 0, -1: 0, 1: 1, time.Millisecond: 81, time.Second: 201, time.Hour: 255} {
		if got := DelayOf(d); got != want {
			t.Errorf("%v is step %d, want %d", d, got, want)
		}
	}
}

func TestEveryStepSurvivesItsUnit(t *testing.T) {
	for step := range 256 {
		wantSame(t, SpeedOf(Speed(step).BitsPerSecond()), Speed(step))
		wantSame(t, DelayOf(Delay(step).Duration()), Delay(step))
	}
}

func TestAFigureIsKeptWithinThreePercent(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		ratio := math.Pow(10, rapid.Float64Range(0, 6.35).Draw(t, "decades"))
		bits, delay := leastSpeed*ratio, float64(leastDelay)*ratio
		for _, kept := range []float64{SpeedOf(bits).BitsPerSecond() / bits, float64(DelayOf(time.Duration(delay)).Duration()) / delay} {
			if math.Abs(kept-1) > 0.03 {
				t.Fatalf("it became %v of itself", kept)
			}
		}
	})
}

func TestAPathsFiguresLeaveOutWhatIsNotKnown(t *testing.T) {
	var path Path
	for _, step := range []struct {
		hop        Performance
		bottleneck Speed
		roundTrip  time.Duration
	}{
		{Performance{}, 0, 0},
		{Performance{Speed: 161, SpeedBack: 5, Delay: DelayOf(time.Second)}, 161, time.Second},
		{Performance{}, 161, time.Second},
		{Performance{Speed: 93, Delay: DelayOf(time.Millisecond)}, 93, 1001 * time.Millisecond},
		{Performance{Speed: 201}, 93, 1001 * time.Millisecond},
	} {
		path.Hops = append(path.Hops, Hop{Performance: step.hop})
		wantSame(t, path.Bottleneck(), step.bottleneck)
		wantSame(t, path.RoundTrip().Round(time.Microsecond), step.roundTrip)
	}
}
