"""Section 2.1: how fast the wavelet coefficients and the differences of photographs fall."""

from common import panels, parser, save
from skimage import data
from tqdm import tqdm

import torch_enz as te

args = parser(__doc__).parse_args()
names = ["camera", "coins"] if args.quick else ["camera", "astronaut", "chelsea", "coffee", "coins", "rocket", "brick"]
families = {"db4 wavelet coefficients": [], "horizontal differences": [], "vertical differences": []}
for name in tqdm(names):
    image = getattr(data, name)()
    axis = -1 if image.ndim == 3 else None
    wavelets = te.analysis.wavelet_coefficients(image, channel_axis=axis)
    differences = te.analysis.directional_differences(image, channel_axis=axis)
    for family, channels in zip(families.values(), (wavelets, *differences)):
        family.extend(channels)

figure, axes = panels(1, 3)
for ax, (title, signals) in zip(axes, families.items()):
    te.plots.plot_decay(te.analysis.decay_profile(signals), ax).set_title(title)
    nonzero, effective = (sum(te.enz(s, alpha) / len(s) for s in signals) / len(signals) for alpha in (0, 1))
    print(f"{title}: {nonzero:.0%} are nonzero, and the ENZ is {effective:.0%} of them all")
figure.suptitle(f"Each channel of scikit-image's {', '.join(names)}")
save(figure, args.output)
