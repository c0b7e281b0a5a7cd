from .index import Summary as Summary
from .index import write_index as write_index
from .page import write_report as write_report
