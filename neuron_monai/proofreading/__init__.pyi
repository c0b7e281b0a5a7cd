from .editor import Editor as Editor
from .review import Place as Place
from .review import doubtful_places as doubtful_places
