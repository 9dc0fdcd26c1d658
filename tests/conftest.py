import os

import torch

# The tests' tensors are tiny, and they run in several processes: threads would only fight for the cores.
os.environ.setdefault("OMP_NUM_THREADS", "1")
torch.set_num_threads(1)
