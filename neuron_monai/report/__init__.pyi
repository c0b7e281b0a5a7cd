from .index import Summary as Summary
from .index import write_index as write_index
from .writing import write_report as write_report
