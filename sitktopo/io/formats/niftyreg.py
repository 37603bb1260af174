"""NiftyReg's fields of displacements and of positions."""

from sitktopo.io.conventions import Convention, Encoding, Intent
from sitktopo.io.formats.array_based import ArrayFormat

NAME = b"NREG_TRANS"
DISPLACEMENTS = Convention(
    "niftyreg", "RAS displacements", Encoding.ras, intent=Intent(1007, NAME, 1), placement="nifti"
)
POSITIONS = Convention(
    "niftyreg-positions", "RAS positions", Encoding.ras_positions, intent=Intent(1007, NAME, 0), placement="nifti"
)
FORMATS = (ArrayFormat(DISPLACEMENTS, POSITIONS),)
