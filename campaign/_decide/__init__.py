"""Questions put to emulators, and the runs that a question may ask for.

| function      | is in         | leaves its numerics to                                          |
|---------------|---------------|-----------------------------------------------------------------|
| `predict`     | `predicting`  | `statistics`, and `whole_runs` for expressions                  |
| `sensitivity` | `sensitivity` | `indices`, and `along_curve` for curves                         |
| `optimize`    | `optimizing`  | `search`, `scattering` for uncertain inputs, and `confirming`   |
| `refine`      | `refining`    | `survey`, `forecast` and `allocation`                           |
| `propagate`   | `propagating` | `risk`, `importance` and `pooled`, and `settling` for new runs  |
| `calibrate`   | `calibration` | the modules of that package                                     |

They share `quantities`, the emulators in `surrogates`, the inputs' distribution in `assumptions`,
and the budget of runs in `spending`.
"""
