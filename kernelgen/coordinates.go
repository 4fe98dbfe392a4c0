package kernelgen

import (
	"context"
	"errors"
	"math"

	"github.com/nysstream/nysstream/kernelgen/internal/sparse"
)

// ErrNoCoordinates marks points that cannot be traced back to the input's columns: centroids under a full metric.
var ErrNoCoordinates = errors.New("these points have no coordinates in the input's columns")

// Angles returns the indices that the longitude and the latitude have in a dataset.Batch, if the points are on the sphere.
func (p *Points) Angles() (longitude, latitude uint64, ok bool) {
	s := p.orZero().metadata.Sphere
	if s == nil {
		return 0, 0, false
	}
	return s.Longitude, s.Latitude, true
}

// Coordinates passes to visit two features of each row, in the input's own units. For the indices of Angles, those are
// degrees, with longitudes from −180 to 180.
func (p *Points) Coordinates(ctx context.Context, x, y uint64, visit func(x, y float64)) error {
	if err := p.check(); err != nil {
		return err
	}
	if p.metadata.Mixing != nil && !p.metadata.Unranked {
		return ErrNoCoordinates
	}
	ids := []int32{p.find(x), p.find(y)}
	if longitude, latitude, ok := p.Angles(); ok && x == longitude && y == latitude {
		ids = p.sphereIDs()
	}
	return p.table.AsStored().Each(ctx, nil, func(_ int, r *sparse.Rows) error {
		for i := range r.Len() {
			own, values := r.Row(i)
			var v [3]float64
			for axis, id := range ids {
				for e := range own {
					if own[e] == id {
						v[axis] = values[e]
					}
				}
				if !p.metadata.Unranked {
					v[axis] = p.metadata.Ranks.Value(id, v[axis])
				}
			}
			if len(ids) == len(v) {
				const degrees = 180 / math.Pi
				v[0], v[1] = degrees*math.Atan2(v[1], v[0]), degrees*math.Atan2(v[2], math.Hypot(v[0], v[1]))
			}
			visit(v[0], v[1])
		}
		return nil
	})
}
