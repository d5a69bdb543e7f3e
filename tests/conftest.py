import matplotlib
from hypothesis import settings
from pymor.core.logger import set_log_levels

matplotlib.use('Agg')
set_log_levels({'pymor': 'ERROR'})
settings.register_profile('seeded', derandomize=True, deadline=None, max_examples=25, database=None)
settings.register_profile('thorough', deadline=None, max_examples=500, database=None)
settings.load_profile('seeded')
