<?xml version="1.0" encoding="UTF-8"?>
<!-- A protein is made in pairs at rate a, and each molecule decays at rate 1. -->
<sbml xmlns="http://www.sbml.org/sbml/level3/version2/core" level="3" version="2">
  <model id="bursts" substanceUnits="item" extentUnits="item">
    <listOfCompartments><compartment id="cell" size="1" constant="true"/></listOfCompartments>
    <listOfSpecies>
      <species id="protein" compartment="cell" initialAmount="0" hasOnlySubstanceUnits="true"
               boundaryCondition="false" constant="false"/>
    </listOfSpecies>
    <listOfParameters><parameter id="a" value="0.5" constant="true"/></listOfParameters>
    <listOfReactions>
      <reaction id="burst" reversible="false">
        <listOfProducts><speciesReference species="protein" stoichiometry="2" constant="true"/></listOfProducts>
        <kineticLaw><math xmlns="http://www.w3.org/1998/Math/MathML"><ci>a</ci></math></kineticLaw>
      </reaction>
      <reaction id="decay" reversible="false">
        <listOfReactants><speciesReference species="protein" stoichiometry="1" constant="true"/></listOfReactants>
        <kineticLaw><math xmlns="http://www.w3.org/1998/Math/MathML"><ci>protein</ci></math></kineticLaw>
      </reaction>
    </listOfReactions>
  </model>
</sbml>
