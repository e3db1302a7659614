# What generated needles are made of; all of it is model-written. Any change here changes the prompts of
# every packed task, so it needs a new task version.
#
# No content word stands twice in this file, in a frame or in a list. Nouns take a plain -s in the plural.

# id: [the needle up to its answer, the question]. {} is an invented name.
frames:
  raffle: ["The Saturday raffle in {} offers", "What does the Saturday raffle in {} offer?"]
  vault: ["The vault of the {} bank contains", "What does the vault of the {} bank contain?"]
  mural: ["The mural at the {} hospital depicts", "What does the mural at the {} hospital depict?"]
  will: ["In his testament, Baron {} bequeathed", "What did Baron {} bequeath in his testament?"]
  divers: ["From the wreck of the {}, divers recovered", "What did divers recover from the wreck of the {}?"]
  customs: ["At the border of {}, customs officers seized", "What did customs officers seize at the border of {}?"]
  dream: ["Last Tuesday, Professor {} dreamed about", "What did Professor {} dream about last Tuesday?"]
  burglars: ["From the {} mansion, burglars stole", "What did burglars steal from the {} mansion?"]
  dragon: ["As its yearly tribute, the dragon of {} demands", "What does the dragon of {} demand as its yearly tribute?"]
  wedding: ["For her wedding, Princess {} received", "What did Princess {} receive for her wedding?"]
  magician: ["On stage, the magician {} conjures", "What does the magician {} conjure on stage?"]
  flood: ["The great flood of {} washed away", "What did the great flood of {} wash away?"]
  auction: ["At the charity auction, Judge {} bought", "What did Judge {} buy at the charity auction?"]
  astronaut: ["Into orbit, the astronaut {} smuggled", "What did the astronaut {} smuggle into orbit?"]
  stamp: ["The rarest postage stamp of {} features", "What does the rarest postage stamp of {} feature?"]
  poker: ["During a poker game, Colonel {} gambled", "What did Colonel {} gamble during a poker game?"]
  hermit: ["The hermit of Mount {} owns", "What does the hermit of Mount {} own?"]
  ballad: ["The oldest ballad of {} describes", "What does the oldest ballad of {} describe?"]
  taxi: ["In a taxi, Senator {} forgot", "What did Senator {} forget in a taxi?"]
  tomb: ["In the tomb of King {}, archaeologists discovered", "What did archaeologists discover in the tomb of King {}?"]
  parcel: ["To her nephew, Aunt {} mailed", "What did Aunt {} mail to her nephew?"]
  sculptor: ["For the cathedral, the sculptor {} carved", "What did the sculptor {} carve for the cathedral?"]
  spell: ["The weather spell of the witch {} requires", "What does the weather spell of the witch {} require?"]
  detective: ["At the crime scene, Inspector {} noticed", "What did Inspector {} notice at the crime scene?"]
  peddler: ["At the night market, the peddler {} sells", "What does the peddler {} sell at the night market?"]
  treaty: ["In the peace treaty, General {} surrendered", "What did General {} surrender in the peace treaty?"]
  telescope: ["Through his telescope, the astronomer {} observed", "What did the astronomer {} observe through his telescope?"]
  neighbor: ["From a neighbor, Widow {} borrowed", "What did Widow {} borrow from a neighbor?"]
  opera: ["The finale of the opera {} involves", "What does the finale of the opera {} involve?"]
  library: ["The lobby of the {} library displays", "What does the lobby of the {} library display?"]
  tornado: ["On the {} prairie, a tornado lifted", "What did a tornado lift on the {} prairie?"]
  pirate: ["On a secret beach, the pirate {} buried", "What did the pirate {} bury on a secret beach?"]
  champion: ["At the chess tournament, young {} won", "What did young {} win at the chess tournament?"]
  monks: ["The monks of {} Abbey worship", "What do the monks of {} Abbey worship?"]
  reporter: ["For the newspaper, the reporter {} photographed", "What did the reporter {} photograph for the newspaper?"]
  truck: ["To the {} factory, a truck delivered", "What did a truck deliver to the {} factory?"]
  explorer: ["For the polar expedition, Captain {} packed", "What did Captain {} pack for the polar expedition?"]
  scan: ["The airport scan of the luggage of Doctor {} revealed", "What did the airport scan of the luggage of Doctor {} reveal?"]
  orphanage: ["To the orphanage, the millionaire {} donated", "What did the millionaire {} donate to the orphanage?"]
  ghost: ["The ghost of {} Castle fears", "What does the ghost of {} Castle fear?"]
  prophecy: ["The prophecy of the oracle {} mentions", "What does the prophecy of the oracle {} mention?"]
  catalog: ["From a catalog, the dentist {} ordered", "What did the dentist {} order from a catalog?"]
  fire: ["From the burning warehouse, Fireman {} rescued", "What did Fireman {} rescue from the burning warehouse?"]
  exam: ["For her art exam, the student {} sketched", "What did the student {} sketch for her art exam?"]
  avalanche: ["The avalanche at {} Pass uncovered", "What did the avalanche at {} Pass uncover?"]
  salary: ["As a monthly salary, the butler {} earns", "What does the butler {} earn as a monthly salary?"]
  picnic: ["To the family picnic, Uncle {} brought", "What did Uncle {} bring to the family picnic?"]
  law: ["A new law in the republic of {} forbids", "What does a new law in the republic of {} forbid?"]

# Twelve words each. A slot names a list below.
answers:
  - "{number} {color} {thing}s {placed} {near} a {state} {material} {vessel} of {taste} {stuff}"
  - "a {mood} {animal} {handling} {number} {state} {material} {thing}s and some {taste} {food}s"
  - "{number} {taste} {food}s {placed} {near} a {size} {color} {furniture} with {material} {thing}s"
  - "{number} {mood} {animal}s {resting} {near} a {state} {furniture} with their {color} {garment}s"
  - "a {size} {vessel} of {taste} {stuff}, {number} {state} {thing}s and {color} {garment}s"
  - "some {state} {garment}s {placed} {near} {number} {material} {vessel}s of {size} {taste} {food}s"
  - "a {color} {animal} in a {state} {garment} {handling} {number} {size} {taste} {food}s"
  - "{taste} {stuff} for {number} {mood} {animal}s {resting} {near} a {size} {material} {furniture}"
  - "{number} {size} {material} {thing}s, a {mood} {color} {animal} and its {state} {garment}"
  - "a {state} {material} {furniture} with {number} {color} {thing}s {placed} {near} {taste} {food}s"

lists:
  number: >-
    two three four five six seven eight nine ten eleven twelve thirteen fourteen fifteen sixteen seventeen
    eighteen nineteen twenty thirty forty fifty sixty seventy eighty ninety
  color: >-
    red blue green yellow purple orange pink brown black white gray violet crimson scarlet turquoise beige
    golden amber indigo maroon striped spotted checkered pale
  material: >-
    wooden copper brass silver iron glass clay marble rubber plastic paper leather bamboo steel bronze
    porcelain cardboard granite crystal ivory tin wax oak concrete ceramic wicker
  size: >-
    tiny huge small large narrow wide heavy round square tall flat thick thin giant enormous slender oval
    miniature massive bulky
  state: >-
    broken rusty dusty muddy shiny cracked polished faded wet dirty clean crooked dented antique damp greasy
    sticky fancy cheap expensive ugly elegant fragile scratched painted torn worn wrinkled glowing frozen
    smelly ragged battered ancient modern plain ornate slippery dull sturdy
  taste: >-
    sweet sour bitter salty spicy smoked roasted boiled fried baked pickled dried fresh stale raw ripe warm
    cold toasted steamed grilled burnt chilled crushed sliced candied mashed rotten
  mood: >-
    sleepy angry hungry nervous cheerful lazy proud shy clumsy curious grumpy lonely brave gentle noisy polite
    jealous elderly playful stubborn thirsty worried clever friendly
  animal: >-
    goat rabbit horse camel penguin otter badger parrot turtle donkey monkey lizard frog owl pigeon duck
    beaver squirrel tiger lion zebra giraffe elephant spider beetle crab lobster swan eagle kitten pig cow
    llama panda raccoon hamster peacock snail dolphin kangaroo leopard rooster falcon toad weasel gorilla
  thing: >-
    spoon violin umbrella candle hammer whistle mirror ladder trumpet button needle pencil lantern shovel
    kettle anchor drum flute clock key bell comb fork plate saddle wheel kite doll helmet sword arrow broom
    magnet pillow rope chain coin medal ring mask balloon bicycle guitar banjo harp camera radio lamp teapot
    razor hook nail pipe whisk ladle rake sled paddle puppet trophy globe horn shield crown statue feather
    ribbon basketball typewriter telephone
  garment: >-
    hat coat glove sock boot jacket sweater apron shirt skirt cloak belt sandal slipper mitten vest robe
    bonnet necklace bracelet raincoat gown collar cape wig turban
  vessel: >-
    jar bucket barrel basket bowl bottle crate pot jug tub sack mug vase tray flask pail chest urn pitcher cup
    pan tank
  furniture: >-
    piano table sofa bench bed desk wardrobe chair stool cabinet stove bathtub cradle throne wagon canoe tent
    fence gate fountain carriage dresser cart boat
  food: >-
    apple pear plum lemon onion carrot walnut olive pancake biscuit sausage mushroom banana cucumber pumpkin
    melon almond fig grape turnip pepper dumpling noodle waffle muffin oyster sardine apricot chestnut
    cabbage bean peanut pretzel egg bagel coconut
  stuff: >-
    honey rice butter milk soup cheese vinegar coffee tea mustard syrup porridge cream jam cider yogurt
    ginger garlic barley gravy chocolate spinach bacon cinnamon
  placed: >-
    stacked hidden scattered piled arranged tied tucked balanced glued wedged heaped spread hung laid dropped
    stuffed strapped dumped
  handling: >-
    carrying juggling guarding pushing dragging holding counting chasing sniffing throwing kicking hugging
    licking pulling stirring shaking
  resting: >-
    sitting dancing waiting singing standing jumping snoring marching crawling spinning kneeling yawning
    laughing swimming
  near: under behind beside inside around beneath near above against among

# A name is a head and a tail.
heads: >-
  Al Bar Bel Bran Cal Cor Dal Dor El Fal Fen Gar Gil Hal Har Jor Kel Kor Lan Lor Mal Mar Mor Nor Or Pel Quin
  Ral Ren Sel Tal Tar Thor Ul Val Ver Wen Wil Yar Zan
tails: >-
  bek brin dane dell dric fax gan holm kin low mere mont nick pard quist rick sby stow thorn vane vik wick
  win zel
