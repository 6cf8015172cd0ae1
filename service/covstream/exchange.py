"""What the library hands to a worker: a site's summary record, and a calibration table."""

from covstream.records.calibration_table import load_table, save_table
from covstream.records.summaries import summary_record

__all__ = ["load_table", "save_table", "summary_record"]
