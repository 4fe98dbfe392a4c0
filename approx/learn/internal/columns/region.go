package columns

import (
	"cmp"
	"context"
	"math"
	"slices"

	"github.com/nysstream/nysstream/kernelgen"
)

// A Region is the least and the greatest of two coordinates.
type Region struct{ West, East, South, North float64 }

// FindRegion returns the extent of two features of the points. On the sphere, its longitudes are the shortest arc that
// holds them all. That starts between −180 and 180, and may end beyond 180.
func FindRegion(ctx context.Context, p *kernelgen.Points, x, y uint64) (Region, error) {
	// Longitudes that leave no gap of leastGap degrees go all round.
	const leastGap, degrees = 10, 360
	empty := Region{math.Inf(1), math.Inf(-1), math.Inf(1), math.Inf(-1)}
	all, byDegree := empty, slices.Repeat([]Region{empty}, degrees+1)
	longitude, _, onSphere := p.Angles()
	onSphere = onSphere && x == longitude
	err := p.Coordinates(ctx, x, y, func(x, y float64) {
		if onSphere { // the angles come back from x, y and z with rounding errors
			x, y = math.Round(x*1e10)/1e10, math.Round(y*1e10)/1e10
		}
		all.add(x, y)
		if onSphere && math.Abs(x) <= degrees/2 {
			byDegree[int(x+degrees/2)].add(x, y)
		}
	})
	if err != nil || !onSphere {
		return all, err
	}
	byDegree = slices.DeleteFunc(byDegree, func(r Region) bool { return r == empty })
	gap := all.West + degrees - all.East
	for i := 1; i < len(byDegree); i++ {
		if before, after := byDegree[i-1].East, byDegree[i].West; after-before > gap {
			gap, all.West, all.East = after-before, after, before+degrees
		}
	}
	if gap < leastGap {
		all.West, all.East = -degrees/2, degrees/2
	}
	return all, nil
}

func (r *Region) add(x, y float64) {
	r.West, r.East, r.South, r.North = min(r.West, x), max(r.East, x), min(r.South, y), max(r.North, y)
}

// NearestTurn returns the longitude plus the whole turns that bring it nearest to the middle of west and east.
func NearestTurn(longitude, west, east float64) float64 {
	return longitude - 360*math.Round((longitude-(west+east)/2)/360)
}

// The values of Range.Angle.
const (
	Longitude = "longitude"
	Latitude  = "latitude"
)

// addAngles gives the profile of points on the sphere the ranges of their longitudes and latitudes.
func (p *Profile) addAngles(ctx context.Context, points *kernelgen.Points) error {
	longitude, latitude, onSphere := points.Angles()
	if !onSphere {
		return nil
	}
	region, err := FindRegion(ctx, points, longitude, latitude)
	if err != nil {
		return err
	}
	add := func(r Range, least, greatest float64) {
		for q := range r.Quantiles { // an angle has no gaps to fill, so only the ends matter
			r.Quantiles[q] = least + (greatest-least)*float64(q)/(NumQuantiles-1)
		}
		p.Ranges = append(p.Ranges, r)
	}
	add(Range{Index: longitude, Name: points.LonLat()[0], Angle: Longitude}, region.West, region.East)
	add(Range{Index: latitude, Name: points.LonLat()[1], Angle: Latitude}, region.South, region.North)
	slices.SortFunc(p.Ranges, func(a, b Range) int { return cmp.Compare(a.Index, b.Index) })
	return nil
}

// Region returns the extent of two features among the training rows, if the profile has their ranges.
func (p *Profile) Region(x, y uint64) (r Region, ok bool) {
	if p == nil {
		return r, false
	}
	i := slices.IndexFunc(p.Ranges, func(r Range) bool { return r.Index == x })
	j := slices.IndexFunc(p.Ranges, func(r Range) bool { return r.Index == y })
	if i < 0 || j < 0 {
		return r, false
	}
	xs, ys := p.Ranges[i].Quantiles, p.Ranges[j].Quantiles
	return Region{xs[0], xs[NumQuantiles-1], ys[0], ys[NumQuantiles-1]}, true
}
