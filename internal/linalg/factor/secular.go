package factor

import "math"

// secular is the equation f(λ) = 1 + Σ weights[i]/(poles[i] − λ) = 0, whose roots are the eigenvalues of a diagonal
// matrix plus a rank-one term. Weights are positive and poles rise strictly, so root j lies between poles j and j+1,
// or past the last. It is held as origins[j] + offsets[j], the origin being the nearer pole: that keeps its distance
// to every pole accurate, on which the orthogonality of the eigenvectors depends.
type secular struct {
	poles, weights   []float64
	origins, offsets []float64
}

// solve finds root j by the rational interpolation of Li, "Solving secular equations stably and efficiently" (1993),
// inside a bracket that shrinks with every step.
func (s *secular) solve(j int) {
	d, w := s.poles, s.weights
	if len(d) == 1 {
		s.origins[0], s.offsets[0] = d[0], w[0]
		return
	}
	// The interpolant has poles p and p+1. The search starts in the middle of the root's interval.
	outer := j == len(d)-1
	p := min(j, len(d)-2)
	var lo, hi float64
	if outer {
		for _, v := range w {
			hi += v
		}
		hi *= 1 + float64(len(w)+4)*epsilon
	} else {
		hi = d[j+1] - d[j]
	}
	near, t := j, hi/2

	const patience = 40 // interpolated steps before bisection takes over
	fixedWeight, previous := !outer, 0.0
	for step := 0; ; step++ {
		below, slopeBelow := poleSums(d[:p+1], w[:p+1], d[near], t)
		above, slopeAbove := poleSums(d[p+1:], w[p+1:], d[near], t)
		f, slope := 1+below+above, slopeBelow+slopeAbove
		if math.Abs(f) <= epsilon*(1+2*(math.Abs(below)+math.Abs(above))+math.Abs(t)*slope) {
			break
		}
		if step == 0 && !outer && f < 0 {
			near, t, hi = j+1, -t, 0
		}
		if f < 0 {
			lo = t
		} else {
			hi = t
		}

		// Fit c + r₀/(d[p] − λ) + r₁/(d[p+1] − λ) to f.
		pole0, pole1 := d[p]-d[near], d[p+1]-d[near]
		x0, x1 := pole0-t, pole1-t
		if step > 1 && !outer && f*previous > 0 && math.Abs(f) > math.Abs(previous)/10 {
			fixedWeight = !fixedWeight
		}
		previous = f
		var next float64
		if step == 0 {
			// True weights, and the rest of f taken as constant. Solving for the offset itself, not for a
			// correction, does not cancel when the root hugs its pole.
			c := f - w[p]/x0 - w[p+1]/x1
			next = quadraticRoot(c, c*(pole0+pole1)+w[p]+w[p+1], w[p]*pole1+w[p+1]*pole0, outer)
		} else {
			c := f - x0*slopeBelow - x1*slopeAbove // the middle way: match the slope on each side
			if fixedWeight {
				far := pole0 + pole1
				c = f - (far-t)*slope + far*w[near]/(t*t)
			}
			next = t + quadraticRoot(c, (x0+x1)*f-x0*x1*slope, x0*x1*f, outer)
		}
		if inside := lo < next && next < hi; !inside || step > patience {
			if next = (lo + hi) / 2; next == lo || next == hi {
				break
			}
		}
		t = next
	}
	s.origins[j], s.offsets[j] = d[near], t
}

// quadraticRoot solves c·x² − a·x + b = 0 for the root between the interpolant's poles, or for the outer one.
func quadraticRoot(c, a, b float64, outer bool) float64 {
	root := math.Sqrt(math.Abs(a*a - 4*b*c))
	if !outer {
		root = -root
	}
	if a*root > 0 {
		return (a + root) / (2 * c)
	}
	return 2 * b / (a - root)
}

// coupling returns the size of entry i of the rank-one term for which the computed roots are exact. Building the
// eigenvectors on it makes them orthogonal however close the roots are (Gu and Eisenstat, 1995).
func (s *secular) coupling(i int) float64 {
	d, o, t := s.poles, s.origins, s.offsets
	square := (o[i] - d[i]) + t[i]
	square *= gapRatios(d[:i], o[:i], t[:i], d[i])
	square *= gapRatios(d[i+1:], o[i+1:], t[i+1:], d[i])
	return math.Sqrt(square)
}

// eigenvector sets x to the unit eigenvector of root j, given the poles and their couplings in any one order.
func (s *secular) eigenvector(x []float64, j int, poles, coupling []float64) {
	scaleBy(x, 1/math.Sqrt(quotients(x, poles, coupling, s.origins[j], s.offsets[j])))
}
