# @package _global_
# Tables 1 and 2 of Shang and Haberman (2023), on HMD's Swedish life tables.
task: backtest
data:
  files: ["SWE[./]*[fm]ltper_1x1.txt", "SWE_lt_*male_death.txt", "[fm]ltper_1x1.txt"]
  years: [1751, 2020]
origins: [2010, 2019]
horizon: 10
intervals: false
# kappa is chosen once, on 2001-2010. The tables' "eigenvalue ratio" columns were made with one component.
models:
  - {name: coda, label: arima_1_equal, extrapolation: arima, rank: 1, zeros: 1.0e-5, weighting: equal}
  - {name: coda, label: arima_1_by_kld, extrapolation: arima, rank: 1, zeros: 1.0e-5,
     criterion: kld, validation_end: 2010}
  - {name: coda, label: arima_1_by_jsd, extrapolation: arima, rank: 1, zeros: 1.0e-5,
     criterion: jsd, validation_end: 2010}
  - {name: coda, label: arima_1_by_jsd_geometric, extrapolation: arima, rank: 1, zeros: 1.0e-5,
     criterion: jsd_geometric, validation_end: 2010}
  - {name: coda, label: arima_6_equal, extrapolation: arima, rank: 6, zeros: 1.0e-5, weighting: equal}
  - {name: coda, label: arima_6_by_kld, extrapolation: arima, rank: 6, zeros: 1.0e-5,
     criterion: kld, validation_end: 2010}
  - {name: coda, label: arima_6_by_jsd, extrapolation: arima, rank: 6, zeros: 1.0e-5,
     criterion: jsd, validation_end: 2010}
  - {name: coda, label: arima_6_by_jsd_geometric, extrapolation: arima, rank: 6, zeros: 1.0e-5,
     criterion: jsd_geometric, validation_end: 2010}
  - {name: coda, label: drift_1_equal, extrapolation: drift, rank: 1, zeros: 1.0e-5, weighting: equal}
  - {name: coda, label: drift_1_by_kld, extrapolation: drift, rank: 1, zeros: 1.0e-5,
     criterion: kld, validation_end: 2010}
  - {name: coda, label: drift_1_by_jsd, extrapolation: drift, rank: 1, zeros: 1.0e-5,
     criterion: jsd, validation_end: 2010}
  - {name: coda, label: drift_1_by_jsd_geometric, extrapolation: drift, rank: 1, zeros: 1.0e-5,
     criterion: jsd_geometric, validation_end: 2010}
  - {name: coda, label: drift_6_equal, extrapolation: drift, rank: 6, zeros: 1.0e-5, weighting: equal}
  - {name: coda, label: drift_6_by_kld, extrapolation: drift, rank: 6, zeros: 1.0e-5,
     criterion: kld, validation_end: 2010}
  - {name: coda, label: drift_6_by_jsd, extrapolation: drift, rank: 6, zeros: 1.0e-5,
     criterion: jsd, validation_end: 2010}
  - {name: coda, label: drift_6_by_jsd_geometric, extrapolation: drift, rank: 6, zeros: 1.0e-5,
     criterion: jsd_geometric, validation_end: 2010}

published:
  source: Shang and Haberman (2023), Tables 1 and 2, Sweden
  female:
    kld_x100:
      arima_1_equal: [1.287, 1.358, 1.458, 1.537, 1.549, 1.609, 1.672, 1.801, 1.876, 1.184]
      arima_1_by_kld: [0.162, 0.161, 0.170, 0.183, 0.308, 0.211, 0.225, 0.251, 0.309, 0.218]
      arima_6_equal: [0.272, 0.326, 0.397, 0.456, 0.532, 0.593, 0.653, 0.803, 0.871, 0.529]
      arima_6_by_kld: [0.180, 0.162, 0.167, 0.184, 0.205, 0.251, 0.226, 0.246, 0.319, 0.223]
      drift_1_equal: [1.278, 1.353, 1.448, 1.519, 1.519, 1.585, 1.683, 1.835, 1.886, 1.170]
      drift_1_by_kld: [0.185, 0.162, 0.171, 0.163, 0.206, 0.210, 0.226, 0.265, 0.299, 0.220]
      drift_6_equal: [0.282, 0.309, 0.324, 0.362, 0.373, 0.458, 0.615, 0.645, 0.655, 0.300]
      drift_6_by_kld: [0.248, 0.232, 0.206, 0.229, 0.230, 0.270, 0.316, 0.281, 0.365, 0.215]
    jsd_x100:
      arima_1_equal: [0.316, 0.334, 0.359, 0.378, 0.381, 0.396, 0.412, 0.443, 0.462, 0.291]
      arima_1_by_jsd: [0.037, 0.037, 0.039, 0.042, 0.072, 0.050, 0.053, 0.060, 0.074, 0.051]
      arima_6_equal: [0.065, 0.078, 0.096, 0.111, 0.129, 0.145, 0.160, 0.197, 0.214, 0.129]
      arima_6_by_jsd: [0.041, 0.043, 0.038, 0.042, 0.053, 0.059, 0.053, 0.059, 0.074, 0.049]
      drift_1_equal: [0.314, 0.333, 0.356, 0.373, 0.373, 0.390, 0.414, 0.452, 0.464, 0.288]
      drift_1_by_jsd: [0.043, 0.037, 0.039, 0.036, 0.047, 0.050, 0.053, 0.062, 0.070, 0.051]
      drift_6_equal: [0.067, 0.073, 0.078, 0.087, 0.089, 0.111, 0.150, 0.158, 0.160, 0.072]
      drift_6_by_jsd: [0.057, 0.052, 0.045, 0.051, 0.050, 0.069, 0.074, 0.065, 0.084, 0.086]
    jsd_geometric_x100:
      arima_1_equal: [0.318, 0.335, 0.360, 0.380, 0.383, 0.398, 0.414, 0.446, 0.465, 0.292]
      arima_1_by_jsd_geometric: [0.037, 0.037, 0.039, 0.043, 0.073, 0.050, 0.054, 0.059, 0.074, 0.051]
      arima_6_equal: [0.065, 0.079, 0.097, 0.111, 0.130, 0.146, 0.161, 0.198, 0.215, 0.130]
      arima_6_by_jsd_geometric: [0.042, 0.043, 0.039, 0.049, 0.054, 0.060, 0.054, 0.059, 0.078, 0.056]
      drift_1_equal: [0.315, 0.334, 0.358, 0.375, 0.375, 0.392, 0.417, 0.455, 0.468, 0.289]
      drift_1_by_jsd_geometric: [0.043, 0.037, 0.040, 0.037, 0.048, 0.050, 0.053, 0.063, 0.071, 0.051]
      drift_6_equal: [0.067, 0.074, 0.078, 0.087, 0.089, 0.112, 0.151, 0.158, 0.161, 0.072]
      drift_6_by_jsd_geometric: [0.057, 0.052, 0.049, 0.052, 0.051, 0.069, 0.074, 0.065, 0.085, 0.088]
  male:
    kld_x100:
      arima_1_equal: [1.490, 1.746, 1.954, 2.139, 2.286, 2.508, 2.697, 2.788, 2.938, 1.994]
      arima_1_by_kld: [0.288, 0.426, 0.528, 0.662, 0.782, 0.877, 1.003, 1.110, 1.296, 0.671]
      arima_6_equal: [0.283, 0.440, 0.631, 0.832, 1.040, 1.323, 1.616, 1.860, 2.193, 1.564]
      arima_6_by_kld: [0.296, 0.390, 0.504, 0.645, 0.764, 0.855, 1.028, 1.064, 1.252, 0.693]
      drift_1_equal: [1.246, 1.392, 1.510, 1.632, 1.719, 1.908, 2.112, 2.115, 2.077, 1.250]
      drift_1_by_kld: [0.242, 0.228, 0.214, 0.301, 0.265, 0.410, 0.470, 0.434, 0.454, 0.187]
      drift_6_equal: [0.231, 0.241, 0.203, 0.262, 0.269, 0.355, 0.420, 0.401, 0.438, 0.223]
      drift_6_by_kld: [0.233, 0.220, 0.260, 0.331, 0.322, 0.480, 0.506, 0.518, 0.653, 0.288]
    jsd_x100:
      arima_1_equal: [0.368, 0.432, 0.483, 0.529, 0.566, 0.620, 0.667, 0.689, 0.725, 0.493]
      arima_1_by_jsd: [0.073, 0.104, 0.139, 0.160, 0.178, 0.215, 0.247, 0.273, 0.318, 0.170]
      arima_6_equal: [0.068, 0.107, 0.155, 0.205, 0.257, 0.327, 0.399, 0.460, 0.542, 0.387]
      arima_6_by_jsd: [0.070, 0.102, 0.129, 0.156, 0.161, 0.212, 0.252, 0.277, 0.310, 0.170]
      drift_1_equal: [0.308, 0.344, 0.374, 0.403, 0.425, 0.472, 0.523, 0.524, 0.514, 0.309]
      drift_1_by_jsd: [0.057, 0.054, 0.050, 0.071, 0.063, 0.098, 0.114, 0.105, 0.109, 0.044]
      drift_6_equal: [0.055, 0.057, 0.048, 0.062, 0.064, 0.085, 0.102, 0.097, 0.106, 0.053]
      drift_6_by_jsd: [0.054, 0.051, 0.059, 0.077, 0.077, 0.114, 0.121, 0.124, 0.155, 0.067]
    jsd_geometric_x100:
      arima_1_equal: [0.369, 0.433, 0.485, 0.531, 0.568, 0.623, 0.670, 0.692, 0.729, 0.494]
      arima_1_by_jsd_geometric: [0.071, 0.101, 0.133, 0.161, 0.161, 0.231, 0.247, 0.267, 0.320, 0.165]
      arima_6_equal: [0.068, 0.108, 0.155, 0.205, 0.257, 0.328, 0.401, 0.462, 0.544, 0.388]
      arima_6_by_jsd_geometric: [0.070, 0.104, 0.130, 0.156, 0.172, 0.229, 0.248, 0.244, 0.314, 0.170]
      drift_1_equal: [0.309, 0.345, 0.375, 0.405, 0.427, 0.474, 0.525, 0.526, 0.516, 0.309]
      drift_1_by_jsd_geometric: [0.058, 0.054, 0.051, 0.072, 0.063, 0.098, 0.114, 0.105, 0.109, 0.044]
      drift_6_equal: [0.055, 0.058, 0.048, 0.063, 0.065, 0.086, 0.102, 0.098, 0.106, 0.053]
      drift_6_by_jsd_geometric: [0.053, 0.051, 0.059, 0.078, 0.074, 0.114, 0.122, 0.125, 0.156, 0.067]
